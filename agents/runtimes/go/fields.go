package callout

import (
	"math"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Each name that a shaper reads has a slot. These come first, and its own columns follow.
const (
	auctionIDSlot = iota
	adUnitSlot
	adUnitsSlot
	timestampSlot
	reserveSlot
	segmentSlot
)

var (
	fixedSlots = []string{"auction_id", "ad_unit", "ad_units", "timestamp", "reserve", "segment"}
	aliases    = map[string][]string{
		"auction_id": {"auction", "request_id"},
		"ad_unit":    {"ad_unit_code", "imp_id"},
		"timestamp":  {"time", "ts", "date", "datetime"},
		"reserve":    {"floor", "bid_floor", "floor_price", "reserve_price"},
	}
	wholeSegment = []int{segmentSlot}
)

// A vocabulary finds a shaper's columns in a request, under any of a log's names for them.
type vocabulary struct {
	slots     []string
	spellings map[string][]spelling
	paths     [][]string // by slot, for a nested name such as "device.geo.country"
	segmentBy []int
}

type spelling struct{ slot, rank int }

// fields are a request's values, by slot.
type fields struct {
	values []any
	ranks  []int
	key    []byte
}

// slotOf adds the name if it is new. renamed has the names that the user gave our columns.
func (v *vocabulary) slotOf(name string, renamed map[string]string) int {
	for slot, known := range v.slots {
		if known == name {
			return slot
		}
	}
	role := roleOf(name)
	for rank, one := range append([]string{name, renamed[role], role}, aliases[role]...) {
		if one != "" {
			for form, text := range []string{one, plain(one)} {
				v.spellings[text] = append(v.spellings[text], spelling{len(v.slots), 4*rank + 2*form})
			}
		}
	}
	v.slots = append(v.slots, name)
	v.paths = append(v.paths, strings.Split(name, "."))
	return len(v.slots) - 1
}

func roleOf(name string) string {
	for role, others := range aliases {
		for _, one := range append([]string{role}, others...) {
			if plain(one) == plain(name) {
				return role
			}
		}
	}
	return name
}

// pick takes each slot's value from the key that spells it best.
func (v *vocabulary) pick(given map[string]any, into *fields) {
	into.values = resized(into.values, len(v.slots))
	into.ranks = resized(into.ranks, len(v.slots))
	for slot := range v.slots {
		into.values[slot], into.ranks[slot] = nil, math.MaxInt
	}
	for key, value := range given {
		into.key = appendPlain(into.key[:0], key)
		for isPlain, found := range [2][]spelling{v.spellings[key], v.spellings[string(into.key)]} {
			for _, s := range found {
				if s.rank+isPlain < into.ranks[s.slot] {
					into.values[s.slot], into.ranks[s.slot] = value, s.rank+isPlain
				}
			}
		}
	}
	for slot, path := range v.paths {
		if len(path) > 1 && into.ranks[slot] == math.MaxInt {
			record := given
			for _, key := range path {
				into.values[slot] = record[key]
				record, _ = recordOf(record[key])
			}
		}
	}
}

// segmentSlots are those whose values name a request's segment.
func (v *vocabulary) segmentSlots(values []any) []int {
	if len(v.segmentBy) == 0 || values[segmentSlot] != nil {
		return wholeSegment
	}
	return v.segmentBy
}

func plain(name string) string { return string(appendPlain(nil, name)) }

// appendPlain drops case, punctuation and a unit: "Bid Floor (USD)" is "bidfloor".
func appendPlain(to []byte, name string) []byte {
	kept := name
	if open := strings.LastIndexByte(name, '('); open >= 0 && strings.HasSuffix(trim(name), ")") {
		kept = name[:open]
	}
	for _, r := range kept {
		if unicode.IsLetter(r) || unicode.IsNumber(r) {
			to = utf8.AppendRune(to, unicode.ToLower(r))
		}
	}
	if len(to) == 0 {
		return append(to, name...)
	}
	return to
}
