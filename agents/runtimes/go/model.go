package callout

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
)

const (
	newestFormat   = 2
	maxFileBytes   = 1 << 28
	maxOverlapping = 1024 // bidders
	logLimit       = 200  // a log-price this far from 0 means "always" or "never"
)

// A model is all that a shaper's folder holds. It never changes.
type model struct {
	description
	vocabulary
	places       map[string]int // of the bidders, by name and by folded name
	features     []*feature
	chance, size regression
	nInputs      int
	commonSD     float64
	stranger     bidder    // stands for every unknown one
	overlaps     []float32 // [rival][bidder], of those that have an overlap
	nOverlapping int

	isFirstPrice, hasWeights, readsToday, hasFloors bool
}

// description is shaper.json.
type description struct {
	FormatVersion int `json:"format_version"`
	ID            string
	Auction       string
	Filter        *struct{ Exploration float64 }
	Holdout       float64
	Key           string
	Columns       struct {
		Features       []string
		BidderFeatures []string `json:"bidder_features"`
		SegmentBy      []string `json:"segment_by"`
		Renamed        map[string]string
		PriceScale     float64 `json:"price_scale"`
	}
	Quotas   *quotas
	Bidders  []bidder
	Overlaps []struct {
		Bidder, Rival int
		Share         float32
	}
	CountsRivals bool `json:"counts_rivals"`
	SHA256       map[string]string
}

type bidder struct {
	Name         string
	LogPrice     float64 `json:"log_price"`
	Cost         float64
	Floor        float64
	HoldoutFloor float64 `json:"holdout_floor"`
	Weight       float64

	key        uint64
	logSD      float64
	leastValue float64 // where its chance begins to rise
	overlap    int     // its place in overlaps
}

// UnmarshalJSON starts from values that fail the checks, where a field has no default.
func (b *bidder) UnmarshalJSON(data []byte) error {
	type bare bidder
	nan := math.NaN()
	*b = bidder{LogPrice: nan, Floor: nan, HoldoutFloor: 1, Weight: nan, overlap: unseen}
	return json.Unmarshal(data, (*bare)(b))
}

func (m *model) bidderAt(place int) *bidder {
	if place == unseen {
		return &m.stranger
	}
	return &m.Bidders[place]
}

func readModel(folder string) (*model, error) {
	text, err := readText(folder, "shaper.json")
	if err != nil {
		return nil, damaged("shaper.json", err)
	}
	var head struct {
		Version int `json:"format_version"`
	}
	if json.Unmarshal(text, &head) == nil && head.Version > newestFormat {
		return nil, fmt.Errorf("it has the newer format %d; upgrade this package", head.Version)
	}
	m := &model{}
	if err := m.readDescription(text); err != nil {
		return nil, damaged("shaper.json", err)
	}
	for _, file := range []struct {
		name string
		read func([]byte) error
	}{
		{"effects.json", m.readEffects},
		{"chance.txt", func(text []byte) error { return m.chance.readTrees(text, m.nInputs) }},
		{"size.txt", func(text []byte) error { return m.size.readTrees(text, m.nInputs) }},
	} {
		text, err := readText(folder, file.name)
		if sum := sha256.Sum256(text); err == nil && hex.EncodeToString(sum[:]) != m.SHA256[file.name] {
			err = errors.New("it is not the file that shaper.json was written with")
		}
		if err == nil {
			err = file.read(text)
		}
		if err != nil {
			return nil, damaged(file.name, err)
		}
	}
	return m, nil
}

func damaged(name string, cause error) error {
	return fmt.Errorf("%s is missing or damaged (%w); copy the whole folder again", name, cause)
}

// readText undoes what git or an editor may have done: a byte order mark, and other line ends.
func readText(folder, name string) ([]byte, error) {
	file, err := os.Open(filepath.Join(folder, name))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(text) > maxFileBytes {
		return nil, fmt.Errorf("it is larger than the limit of %d MiB", maxFileBytes>>20)
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), err
}

func (m *model) readDescription(text []byte) error {
	var keys map[string]json.RawMessage
	if err := json.Unmarshal(text, &keys); err != nil {
		return err
	}
	for _, key := range []string{"holdout", "key", "quotas", "bidders"} {
		if keys[key] == nil {
			return fmt.Errorf("it lacks %q", key)
		}
	}
	m.CountsRivals = true
	if err := json.Unmarshal(text, &m.description); err != nil {
		return err
	}
	m.isFirstPrice = m.Auction == "first_price"
	switch {
	case m.FormatVersion < 1 || !(m.isFirstPrice || m.Auction == "second_price"):
		return errors.New("its format_version or auction is unknown")
	case !within(m.Holdout, 0, 1) || (m.Filter != nil && !within(m.Filter.Exploration, 0, 1)):
		return errors.New("its holdout or exploration is no probability")
	case m.Columns.PriceScale <= 0:
		return errors.New("its price_scale is not above 0")
	}
	if err := m.indexBidders(); err != nil {
		return err
	}
	return m.indexOverlaps()
}

func (m *model) indexBidders() error {
	m.stranger = bidder{LogPrice: -logLimit, Cost: 1, Floor: 1, HoldoutFloor: 1, overlap: unseen}
	m.hasWeights = !m.CountsRivals || (len(m.Bidders) > 0 && !math.IsNaN(m.Bidders[0].Weight))
	m.places = map[string]int{}
	for place := range m.Bidders {
		b := &m.Bidders[place]
		_, isRepeated := m.places[b.Name]
		isSound := within(b.LogPrice, -logLimit, logLimit) && within(b.Cost, 1e-12, 1e12) &&
			within(b.Floor, 0, 1) && within(b.HoldoutFloor, 0, 1) &&
			m.hasWeights == within(b.Weight, 0, 1e6)
		if isRepeated || !isSound {
			return fmt.Errorf("the bidder %q is repeated, or has a value out of range", b.Name)
		}
		b.key, b.leastValue = hash([]byte(b.Name)), math.Exp(b.LogPrice-ramp/2)
		m.places[b.Name] = place
	}
	for place := len(m.Bidders) - 1; place >= 0; place-- {
		folded := fold(m.Bidders[place].Name)
		if _, isTaken := m.places[folded]; !isTaken {
			m.places[folded] = place
		}
	}
	return nil
}

func (m *model) indexOverlaps() error {
	for _, pair := range m.Overlaps {
		for _, place := range []int{pair.Bidder, pair.Rival} {
			if place < 0 || place >= len(m.Bidders) || !within(float64(pair.Share), 0, 1) {
				return errors.New("an overlap is out of range")
			}
			if b := &m.Bidders[place]; b.overlap == unseen {
				b.overlap = m.nOverlapping
				m.nOverlapping++
			}
		}
	}
	if m.nOverlapping > maxOverlapping {
		return errors.New("overlaps names too many bidders")
	}
	m.overlaps = make([]float32, m.nOverlapping*m.nOverlapping)
	for _, pair := range m.Overlaps {
		rival, bidder := m.Bidders[pair.Rival].overlap, m.Bidders[pair.Bidder].overlap
		m.overlaps[rival*m.nOverlapping+bidder] = pair.Share
	}
	return nil
}

func (m *model) readEffects(text []byte) error {
	var file struct {
		Features     []feature
		Chance, Size []float32
		LogSDs       []float64 `json:"log_sds"`
		CommonSD     float64   `json:"common_sd"`
	}
	if err := json.Unmarshal(text, &file); err != nil {
		return err
	}
	m.spellings = map[string][]spelling{}
	for _, name := range fixedSlots {
		m.slotOf(name, m.Columns.Renamed)
	}
	for _, name := range m.Columns.SegmentBy {
		m.segmentBy = append(m.segmentBy, m.slotOf(name, m.Columns.Renamed))
	}
	width := len(m.Bidders) + 1
	nEffects := width
	m.nInputs = 2
	for i := range file.Features {
		f := &file.Features[i]
		if err := f.prepare(); err != nil {
			return err
		}
		m.addFeature(f)
		f.start = nEffects
		nEffects += (f.missingLevel + 1) * width
	}
	if len(file.Chance) != nEffects || len(file.Size) != nEffects || len(file.LogSDs) != width {
		return errors.New("its lists do not fit the features and the bidders")
	}
	isSound := within(file.CommonSD, 0, 30)
	for i := range file.Chance {
		isSound = isSound && math.Abs(float64(file.Chance[i])) < 1e3 && math.Abs(float64(file.Size[i])) < 1e3
	}
	for place, logSD := range file.LogSDs {
		isSound = isSound && logSD > 0 && logSD < 1e3
		if place == len(m.Bidders) {
			place = unseen
		}
		m.bidderAt(place).logSD = logSD
	}
	if !isSound {
		return errors.New("an effect or a spread is out of range")
	}
	m.chance.effects, m.size.effects, m.commonSD = file.Chance, file.Size, file.CommonSD
	return nil
}

func (m *model) addFeature(f *feature) {
	f.slot = m.slotOf(f.Name, m.Columns.Renamed)
	switch {
	case roleOf(f.Name) == "reserve":
		f.source = fromFloor
		for _, floor := range f.Values {
			m.hasFloors = m.hasFloors || floor != 0
		}
	case f.Name == "called_today":
		f.source, m.readsToday = fromToday, true
	case f.Name == "must_call":
		f.source = fromMustCall
	case setOf(m.Columns.BidderFeatures...)[f.Name]:
		f.source = fromBidder
	case f.Name == "segment" && !setOf(m.Columns.Features...)[f.Name]:
		f.source = fromSegment
	case f.isHour || plain(f.Name) == "weekday":
		f.source = fromClock
	}
	m.features = append(m.features, f)
	m.nInputs += 2
	if !f.isCategory {
		m.nInputs++
	}
}
