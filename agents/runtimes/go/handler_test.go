package callout_test

import (
	"fmt"

	"callout-gym/callout"
)

var shaper *callout.Shaper

type auction struct {
	ID, Country string
	Floor       float64
	Millis      int64
}

func call(bidders []string) map[string]float64 { return map[string]float64{bidders[0]: 1.25} }

func writeRow(row map[string]any) { fmt.Println(row["bidder"], row["status"], row["bid"]) }

func handle(a auction, bidders []callout.Bidder, passed map[string]bool, buyers []string) {
	decision := shaper.Decide(callout.Request{
		Fields: map[string]any{
			"auction_id": a.ID, "timestamp": a.Millis, "floor": a.Floor, "country": a.Country,
		},
		Bidders: bidders, Today: passed, MustCall: buyers,
	})
	defer decision.Release()
	bids := call(decision.Called)
	for _, row := range decision.Rows() {
		if bid, ok := bids[row["bidder"].(string)]; ok {
			row["bid"] = bid
		}
		writeRow(row)
	}
}

// With the traffic at 0, exactly today's calls and the deal's buyers are called.
func ExampleShaper_Decide() {
	var err error
	if shaper, err = callout.Load("../../../tests/formats/shaper-1", 0, 1); err != nil {
		panic(err)
	}
	bidders := []callout.Bidder{{Name: "alder"}, {Name: "birch"}, {Name: "cedar"}}
	handle(auction{"a1", "DE", 0.4, 1767225600000}, bidders, map[string]bool{"alder": true}, []string{"cedar"})
	// Output:
	// alder <nil> 1.25
	// birch not_called <nil>
	// cedar <nil> <nil>
}
