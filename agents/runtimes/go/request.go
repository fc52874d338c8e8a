package callout

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"reflect"
	"regexp"
)

const (
	maxUnits = 100 // of a request; further ones are left out
	maxPrice = 1e30
	unseen   = -1 // the place of a bidder, or a level, that the fit did not meet
)

// A Request is what is known before any call.
type Request struct {
	// Fields holds "auction_id", "timestamp", "floor" and the features, as strings, numbers or
	// booleans. An enum counts as its number, so pass its String() if the log has names.
	// The time is a time.Time, Unix time in any unit, or ISO 8601. With several
	// impressions, "ad_units" is a []map[string]any, each with its "ad_unit", "floor" and features.
	Fields map[string]any
	// Bidders are all who may be called.
	Bidders []Bidder
	// Today marks those whom today's throttle would call. A nil map stands for all of them.
	Today map[string]bool
	// MustCall names those who have to be called, such as a deal's buyers, even past a quota.
	MustCall []string
}

// A Bidder is a candidate, with its own features if it has any.
type Bidder struct {
	Name     string
	Features map[string]any
}

// UnmarshalJSON reads {"request": {…}, "bidders": {…}}, with an optional "today" and "must_call".
// Each of the last three may be a list of names, or an object of features by name.
func (r *Request) UnmarshalJSON(data []byte) error {
	var given struct {
		Request  any
		Bidders  bidderList
		Today    *bidderList
		MustCall bidderList `json:"must_call"`
	}
	if err := exactDecoder(data).Decode(&given); err != nil {
		return err
	}
	*r = Request{Bidders: given.Bidders}
	r.Fields, _ = given.Request.(map[string]any)
	if given.Today != nil {
		r.Today = map[string]bool{}
		for _, bidder := range *given.Today {
			r.Today[bidder.Name] = true
		}
	}
	for _, bidder := range given.MustCall {
		r.MustCall = append(r.MustCall, bidder.Name)
	}
	return nil
}

// A bidderList keeps the order of a JSON object, which a map would lose.
type bidderList []Bidder

func (list *bidderList) UnmarshalJSON(data []byte) error {
	decoder := exactDecoder(data)
	opening, err := decoder.Token()
	if name, ok := opening.(string); ok {
		*list = bidderList{{Name: name}}
	}
	for err == nil && decoder.More() {
		var name, features any
		if opening == json.Delim('[') {
			err = decoder.Decode(&name)
		} else if name, err = decoder.Token(); err == nil {
			err = decoder.Decode(&features)
		}
		bidder := Bidder{Name: textOf(name)}
		if text, ok := name.(string); ok {
			bidder.Name = text
		}
		bidder.Features, _ = features.(map[string]any)
		*list = append(*list, bidder)
	}
	return err
}

// exactDecoder keeps every digit of a long id.
func exactDecoder(data []byte) *json.Decoder {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder
}

type candidate struct {
	given     string
	folded    string // only for an unknown bidder
	place     int    // among the model's bidders
	key       uint64 // of its coin
	isToday   bool
	isMust    bool
	features  map[string]any
	encoded   []encoded // by feature; only its own are set
	coin      float64
	chance    float64
	inHoldout float64
}

func (c *candidate) isCalled(isHoldout bool) bool {
	if isHoldout {
		return c.coin < c.inHoldout
	}
	return c.coin < c.chance
}

type unit struct {
	values   []any     // by slot
	encoded  []encoded // by feature; those of the bidders are not set
	floor    float64
	isListed bool // in "ad_units"
}

// An id that was a float has lost digits, and a log refuses it.
var roundedID = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d\d$`)

func (d *Decision) readID() {
	d.id = appendText(d.id[:0], d.fields.values[auctionIDSlot])
	isRounded := bytes.IndexByte(d.id, '+') > 0 && roundedID.Match(d.id)
	if len(d.id) == 0 || nullWords[string(d.id)] || isRounded {
		d.note("missing auction_id")
		random := make([]byte, 16)
		_, _ = rand.Read(random) // it fails only where the system has no source of randomness
		d.id = append(d.id[:0], hex.EncodeToString(random)...)
	}
}

func (d *Decision) readCandidates(request Request) {
	v := d.version
	d.candidates = d.candidates[:0]
	d.positions = resized(d.positions, len(v.Bidders))
	for _, bidder := range request.Bidders {
		switch c, isNew := d.candidateNamed(bidder.Name); {
		case c == nil:
			d.note("malformed bidder")
		case isNew:
			c.features = bidder.Features
		default:
			d.note("repeated bidder")
		}
	}
	for name, isToday := range request.Today {
		if isToday {
			d.mark(name, false, "today not in bidders")
		}
	}
	for _, name := range request.MustCall {
		d.mark(name, true, "must_call not in bidders")
	}
	if request.Today == nil && v.readsToday {
		d.note("missing today")
	}
	for i := range d.candidates {
		c := &d.candidates[i]
		c.isToday = c.isToday || request.Today == nil
		if c.place == unseen {
			d.note("unknown bidder")
			delete(d.strangers, c.folded)
		} else {
			d.positions[c.place] = 0
		}
		d.encodeCandidate(c)
	}
}

func (d *Decision) mark(name string, isMust bool, ifAbsent string) {
	if c, isNew := d.candidateNamed(name); c != nil {
		c.isToday = true
		c.isMust = c.isMust || isMust
		if isNew {
			d.note(ifAbsent)
		}
	}
}

// candidateNamed adds the candidate if it is not there yet. It is nil for a malformed name.
func (d *Decision) candidateNamed(name string) (c *candidate, isNew bool) {
	v := d.version
	next := candidate{given: name, place: unseen}
	place, isKnown := v.places[name]
	if !isKnown {
		if !meaningOfText(name).isValid() {
			return nil, false
		}
		next.folded = fold(trim(name))
		place, isKnown = v.places[next.folded]
	}
	position := 0
	if isKnown {
		next.place, next.key, position = place, v.Bidders[place].key, int(d.positions[place])
	} else {
		d.text = append(d.text[:0], trim(name)...)
		next.key, position = hash(d.text), d.strangers[next.folded]
	}
	if position > 0 {
		return &d.candidates[position-1], false
	}
	position = len(d.candidates) + 1
	if isKnown {
		d.positions[place] = int32(position)
	} else {
		d.strangers[next.folded] = position
	}
	d.candidates = resized(d.candidates, position)
	c = &d.candidates[position-1]
	next.encoded = resized(c.encoded, len(v.features))
	*c = next
	return c, true
}

func (d *Decision) encodeCandidate(c *candidate) {
	for i, f := range d.version.features {
		switch f.source {
		case fromToday:
			c.encoded[i] = f.encode(flag(c.isToday))
		case fromMustCall:
			c.encoded[i] = f.encode(flag(c.isMust))
		case fromBidder:
			given, ok := c.features[f.Name]
			if !ok && len(c.features) > 0 {
				d.version.pick(c.features, &d.inner)
				given = d.inner.values[f.slot]
			}
			if !ok && given == nil {
				given = d.fields.values[f.slot]
			}
			c.encoded[i] = d.read(f, given)
		}
	}
}

func (d *Decision) readUnits() {
	d.units = d.units[:0]
	listed := 0
	switch given := d.fields.values[adUnitsSlot].(type) {
	case nil:
		d.addUnit(nil, false)
		return
	case []map[string]any:
		listed = len(given)
		for i := 0; i < listed && i < maxUnits; i++ {
			d.addUnit(given[i], true)
		}
	default:
		if list := scalar(given); list.Kind() == reflect.Slice || list.Kind() == reflect.Array {
			listed = list.Len()
			for i := 0; i < listed && i < maxUnits; i++ {
				if own, ok := recordOf(list.Index(i).Interface()); ok {
					d.addUnit(own, true)
				}
			}
		}
	}
	if len(d.units) == 0 || len(d.units) < listed {
		d.note("malformed ad_units")
	}
	if len(d.units) == 0 {
		d.addUnit(nil, false)
	}
}

// addUnit takes the request's fields for those that the unit lacks.
func (d *Decision) addUnit(own map[string]any, isListed bool) {
	v := d.version
	d.units = resized(d.units, len(d.units)+1)
	u := &d.units[len(d.units)-1]
	u.isListed = isListed
	u.values = append(u.values[:0], d.fields.values...)
	if isListed {
		v.pick(own, &d.inner)
		for slot, given := range d.inner.values {
			if given != nil || slot == adUnitSlot {
				u.values[slot] = given
			}
		}
	}
	u.floor = d.floorOf(u.values[reserveSlot])
	u.encoded = resized(u.encoded, len(v.features))
	for i, f := range v.features {
		switch given := u.values[f.slot]; {
		case f.source == fromFloor:
			u.encoded[i] = f.encode(number(u.floor * v.Columns.PriceScale))
		case f.source == fromSegment:
			u.encoded[i] = d.readSegment(f, u.values)
		case f.source == fromClock && given == nil:
			u.encoded[i] = f.encode(f.clockValue(d.time))
		case f.source == fromUnit || f.source == fromClock:
			u.encoded[i] = d.read(f, given)
		}
	}
}

func (d *Decision) floorOf(given any) float64 {
	m := meaningOf(given)
	reserve := m.number * d.version.Columns.PriceScale
	switch {
	case m.kind == isNumber && m.number >= 0 && m.number <= maxPrice && reserve <= maxPrice:
		return m.number
	case m.kind != isMissing:
		d.note("malformed floor")
	case d.version.hasFloors:
		d.note("missing floor")
	}
	return 0
}

func (d *Decision) read(f *feature, given any) encoded {
	e := f.read(given)
	if e.fault != "" {
		d.note(e.fault)
	}
	return e
}

func (d *Decision) readSegment(f *feature, values []any) encoded {
	d.text = d.text[:0]
	for i, slot := range d.version.segmentSlots(values) {
		if i > 0 {
			d.text = append(d.text, " / "...)
		}
		before := len(d.text)
		if d.text = appendText(d.text, values[slot]); len(d.text) == before {
			d.text = append(d.text, "(none)"...)
		}
	}
	level, ok := f.byText[string(d.text)]
	if !ok {
		d.note(f.ifUnknown)
		level = f.otherLevel
	}
	return encoded{level: level}
}
