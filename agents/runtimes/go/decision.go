package callout

import (
	"strconv"
	"sync"
	"time"
)

// A Decision says whom to call on one request.
type Decision struct {
	Called             []string  // in the order in which they were given
	Candidates         []string  // everyone who might have been called
	Probabilities      []float64 // each candidate's chance outside the holdout, after pacing
	Holdout            bool      // whether it was drawn to call everyone, as far as quotas allow
	HoldoutProbability float64
	Shaped             bool // if not, exactly today's calls are made

	version    *version
	id         []byte
	time       int64 // in Unix nanoseconds
	fields     fields
	candidates []candidate
	units      []unit
	notes      []string

	// Scratch space, which Release keeps for a later request.
	text      []byte
	inner     fields
	positions []int32        // by the model's bidders, 1 more than the place in candidates
	strangers map[string]int // likewise for unknown bidders, by folded name
	forecaster
	valuer
}

var decisions = sync.Pool{New: func() any { return &Decision{strangers: map[string]int{}} }}

func newDecision(v *version) *Decision {
	d := decisions.Get().(*Decision)
	d.version = v
	d.Called = d.Called[:0]
	d.Candidates = d.Candidates[:0]
	d.Probabilities = d.Probabilities[:0]
	d.notes = d.notes[:0]
	return d
}

// Release lets a later decision reuse this one's memory, so that deciding allocates nothing. It
// is optional. The decision and its slices must not be used afterwards.
func (d *Decision) Release() {
	if d.version != nil {
		d.version = nil
		decisions.Put(d)
	}
}

func (d *Decision) note(what string) {
	for _, noted := range d.notes {
		if noted == what {
			return
		}
	}
	d.notes = append(d.notes, what)
}

// Rows makes the rows to log, one for each ad unit and candidate. Set "bid" on each row whose
// bidder bids, and keep all the rows.
func (d *Decision) Rows() []map[string]any {
	rows := make([]map[string]any, 0, len(d.units)*len(d.candidates))
	taken := map[string]bool{}
	for u := range d.units {
		shared := d.sharedColumns(&d.units[u])
		if name := d.unitName(u, taken); name != "" {
			shared["ad_unit"] = name
		}
		for i := range d.candidates {
			row := d.ownColumns(&d.candidates[i])
			for column, cell := range shared {
				row[column] = cell
			}
			rows = append(rows, row)
		}
	}
	return rows
}

// unitName keeps the names distinct, since in a log two units of one name would be one auction.
func (d *Decision) unitName(u int, taken map[string]bool) string {
	name := textOf(d.units[u].values[adUnitSlot])
	number := strconv.Itoa(u + 1)
	if name == "" && d.units[u].isListed {
		name = number
	}
	for taken[name] {
		name += "-" + number
	}
	taken[name] = true
	return name
}

func (d *Decision) sharedColumns(u *unit) map[string]any {
	v := d.version
	columns := map[string]any{
		"auction_id":          string(d.id),
		"timestamp":           time.Unix(0, d.time).UTC().Format("2006-01-02T15:04:05.000000Z"),
		"reserve":             u.floor,
		"holdout":             d.Holdout,
		"holdout_probability": d.HoldoutProbability,
		"shaped":              d.Shaped,
		"shaped_probability":  v.traffic,
	}
	if v.FormatVersion > 1 { // format 1 may have no id, and may have guessed its auction
		columns["shaper_id"] = v.ID
		columns["auction_type"] = v.Auction
	}
	for i, f := range v.features {
		switch f.source {
		case fromUnit, fromClock:
			columns[f.Name] = u.encoded[i].logged()
		case fromSegment:
			for _, slot := range v.segmentSlots(u.values) {
				columns[v.slots[slot]] = textOf(u.values[slot])
			}
		}
	}
	return columns
}

func (d *Decision) ownColumns(c *candidate) map[string]any {
	row := map[string]any{
		"bidder":                   c.given,
		"status":                   nil,
		"bid":                      nil,
		"call_probability":         c.chance,
		"holdout_call_probability": c.inHoldout,
		"called_today":             c.isToday,
		"must_call":                c.isMust,
	}
	if !c.isCalled(d.Holdout) {
		row["status"] = "not_called"
	}
	for i, f := range d.version.features {
		if f.source == fromBidder {
			row[f.Name] = c.encoded[i].logged()
		}
	}
	return row
}

// resized reuses a slice's memory. What it holds is left over from earlier.
func resized[T any](old []T, length int) []T {
	if length > cap(old) {
		return append(old[:cap(old)], make([]T, length-cap(old))...)
	}
	return old[:length]
}
