package callout

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"math/rand"
	"os"
	"path/filepath"
	"reflect"
	"sort"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	formats = "../../../tests/formats/"
	start   = int64(1767225600000)
)

var files = []string{"shaper.json", "effects.json", "chance.txt", "size.txt", "vectors.json"}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// edited copies a sample into folder with one file changed. With vouch, its hash follows.
func edited(folder, sample, name string, vouch bool, edit func([]byte) []byte) string {
	before := must(os.ReadFile(formats + sample + "/" + name))
	after := edit(append([]byte{}, before...))
	digest := func(text []byte) []byte { return []byte(fmt.Sprintf("%x", sha256.Sum256(text))) }
	for _, file := range files {
		text := must(os.ReadFile(formats + sample + "/" + file))
		if file == name {
			text = after
		} else if vouch {
			text = bytes.Replace(text, digest(before), digest(after), 1)
		}
		must(0, os.WriteFile(filepath.Join(folder, file), text, 0o600))
	}
	return folder
}

func replacing(old, new string) func([]byte) []byte {
	return func(text []byte) []byte { return bytes.Replace(text, []byte(old), []byte(new), 1) }
}

func requestAt(number int64, s *Shaper) Request {
	request := Request{Fields: map[string]any{
		"auction_id": number, "timestamp": start + number, "floor": 0.1, "device": "phone", "size": "728x90",
	}}
	for _, b := range s.current.Load().Bidders {
		request.Bidders = append(request.Bidders, Bidder{b.Name, map[string]any{"user_matched": true}})
	}
	return request
}

func TestABadFolderIsRefusedByCauseAndTheOldShaperGoesOn(t *testing.T) {
	s := must(Load(formats+"shaper-2-filter", 1, 1))
	before := s.Decide(requestAt(1, s)).Probabilities
	half := func(text []byte) []byte { return text[:len(text)/2] }
	for _, bad := range []struct {
		file  string
		edit  func([]byte) []byte
		cause string
	}{
		{"shaper.json", replacing(`"format_version": 2`, `"format_version": 3`), "newer format 3"},
		{"shaper.json", half, "shaper.json is missing or damaged"},
		{"shaper.json", replacing(`"quotas"`, `"quota"`), `lacks "quotas"`},
		{"shaper.json", replacing(`"key": "`, `"key": "0`), "otherwise than vectors.json says"},
		{"shaper.json", replacing(`"second_price"`, `"first_price"`), "has the probability"},
		{"shaper.json", replacing(`"calls": {`, `"calls": {"a": null, `), "null"},
		{"effects.json", half, "effects.json is missing or damaged (it is not the file"},
		{"chance.txt", half, "chance.txt is missing or damaged"},
		{"vectors.json", half, "vectors.json is missing or damaged"},
		{"vectors.json", replacing(`"called": [`, `"called": ["x", `), "the calls are"},
	} {
		err := s.Reload(edited(t.TempDir(), "shaper-2-replacement", bad.file, false, bad.edit), 1)
		if err == nil || !strings.Contains(err.Error(), bad.cause) {
			t.Errorf("wanted %q, and got %v", bad.cause, err)
		}
	}
	if s.Reload(t.TempDir(), 1) == nil || s.Reload(formats+"shaper-1", math.NaN()) == nil {
		t.Error("an empty folder, or no traffic, was taken")
	}
	if after := s.Decide(requestAt(1, s)).Probabilities; !reflect.DeepEqual(before, after) {
		t.Errorf("the probabilities went from %v to %v", before, after)
	}
}

func TestWindowsLineEndsAndAByteOrderMarkDoNoHarm(t *testing.T) {
	for _, file := range files {
		must(Load(edited(t.TempDir(), "shaper-2-filter", file, false, func(text []byte) []byte {
			return append([]byte("\ufeff"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...)
		}), 1, 1))
	}
}

func TestAQuotaHoldsAcrossThreadsAndReloads(t *testing.T) {
	quota := replacing(`"quotas": null`, `"quotas": {"calls": {"DSP00": 100}, "window": "1s"}`)
	folder := edited(t.TempDir(), "shaper-2-filter", "shaper.json", false, quota)
	s := must(Load(folder, 1, 2))
	var next atomic.Int64
	var group sync.WaitGroup
	called := make([][]int, 4)
	for thread := range called {
		group.Add(1)
		go func(own *[]int) {
			defer group.Done()
			for number := next.Add(1); number <= 8000; number = next.Add(1) {
				if number%500 == 0 {
					must(0, s.Reload(folder, 1))
				}
				d := s.Decide(requestAt(number, s))
				if len(d.Called) > 0 && d.Called[0] == "dsp00" {
					*own = append(*own, int(number))
				}
				d.Release()
			}
		}(&called[thread])
	}
	group.Wait()
	times := append(append(append(called[0], called[1]...), called[2]...), called[3]...)
	sort.Ints(times)
	for i, first := range times {
		if count := sort.SearchInts(times, first+1000) - i; count > 50 {
			t.Fatalf("%d calls in the second from %d", count, first)
		}
	}
	if counts := s.Counts(); len(times) < 300 || counts["requests"] != 8000 || counts["paced"] < 4000 {
		t.Errorf("%d calls, with the counts %v", len(times), counts)
	}
}

func TestAWarmDecisionAllocatesNothing(t *testing.T) {
	if hasRaceDetector {
		t.Skip("the race detector empties pools")
	}
	s := must(Load(formats+"shaper-2-replacement", 1, 1))
	request := requestAt(7, s)
	request.Fields["auction_id"], request.Fields["timestamp"] = "a-7", time.UnixMilli(start)
	request.Fields["ad_units"] = []map[string]any{{"ad_unit": 1, "size": "new"}, {"Bid Floor": 0.5}}
	request.Bidders = append(request.Bidders, Bidder{Name: "unknown"})
	request.Today, request.MustCall = map[string]bool{"dsp00": true}, []string{"dsp01"}
	if count := testing.AllocsPerRun(100, func() { s.Decide(request).Release() }); count > 0 {
		t.Errorf("%v allocations", count)
	}
}

type (
	namedMap map[string]any
	uuid     [2]byte
)

func (id uuid) String() string { return fmt.Sprintf("%x-%x", id[0], id[1]) }

func TestAServersOwnTypesAreReadAsThePlainOnes(t *testing.T) {
	s := must(Load(formats+"shaper-2-replacement", 1, 1))
	moment := time.UnixMilli(start)
	units := []map[string]any{{"ad_unit": "top", "floor": 0.5}, {"ad_unit": "side"}}
	for _, alike := range []struct {
		key        string
		plain, own any
	}{
		{"auction_id", "a-b", uuid{10, 11}},
		{"auction_id", "a-b", []byte("a-b")},
		{"device", "phone", []byte("phone")},
		{"device", "Vi\u1ec7t", "Vi\u00ea\u0323t"},
		{"timestamp", start, &moment},
		{"timestamp", start, uint64(moment.UnixNano())},
		{"timestamp", start, "20260101T000000Z"},
		{"timestamp", start, "2026-01-01 01:00:00 +0100"},
		{"ad_units", units, []namedMap{units[0], units[1]}},
		{"ad_units", units, []any{namedMap(units[0]), units[1]}},
		{"ad_units", units, [2]map[string]string{{"ad_unit": "top", "floor": "0.5"}, {"ad_unit": "side"}}},
	} {
		rowsWith := func(value any) string {
			request := requestAt(5000, s)
			request.Fields[alike.key] = value
			return fmt.Sprint(s.Decide(request).Rows())
		}
		plain := rowsWith(alike.plain)
		rowsWith(start + 1e9) // so that the clock cannot stand in for a time that is not read
		if own := rowsWith(alike.own); own != plain {
			t.Errorf("%s = %#v gives %s, not %s", alike.key, alike.own, own, plain)
		}
	}
}

func TestANestedFeatureIsFoundInAnyMap(t *testing.T) {
	v := vocabulary{spellings: map[string][]spelling{}}
	slot := v.slotOf("device.geo.country", nil)
	var found fields
	v.pick(namedMap{"device": namedMap{"geo": map[string]string{"country": "DE"}}}, &found)
	if found.values[slot] != "DE" {
		t.Error(found.values[slot])
	}
}

func TestNoValueCausesAPanicOrSpoilsTheLog(t *testing.T) {
	type deviceType int8
	one := deviceType(1)
	var none *string
	odd := []any{nil, none, &one, math.NaN(), math.Inf(1), -1, 1e300, uint64(math.MaxUint64), float32(0.1),
		"\xff", "", strings.Repeat("9", 400), json.Number("x"), time.Time{}, []any{nil, 1}, map[int]int{},
		struct{}{}, func() {}, int64(math.MinInt64), int64(9.1e18), "2026-13-01", make([]map[string]any, 200)}
	for _, sample := range []string{"shaper-1", "shaper-2-replacement", "shaper-2-sampled"} {
		s := must(Load(formats+sample, 1, 1))
		s.Decide(Request{}).Release()
		for _, value := range odd {
			for _, key := range []string{"auction_id", "timestamp", "floor", "device", "ad_units", "ad_unit"} {
				request := requestAt(1, s)
				request.Fields[key], request.Bidders[0].Features["user_matched"] = value, value
				request.Bidders = append(request.Bidders, Bidder{Name: fmt.Sprint(value)})
				d := s.Decide(request)
				must(json.Marshal(d.Rows()))
				for _, chance := range d.Probabilities {
					if !within(chance, 0, 1) {
						t.Fatalf("%s = %v gives %v", key, value, d.Probabilities)
					}
				}
				d.Release()
			}
		}
	}
}

// FuzzLoad overwrites a part of one of our own files. `go test -fuzz Load` goes on past the seeds.
func FuzzLoad(f *testing.F) {
	random := rand.New(rand.NewSource(1))
	words := []string{"", "-1", "0", "99", "1e999", "null", `"`, "[", "NaN", "\nTree=", " "}
	for seed := 0; seed < 300; seed++ {
		f.Add(uint8(seed), uint16(random.Intn(6000)), uint8(random.Intn(4)), words[random.Intn(len(words))])
	}
	folder := f.TempDir()
	f.Fuzz(func(t *testing.T, file uint8, place uint16, length uint8, word string) {
		edited(folder, "shaper-2-replacement", files[int(file)%len(files)], true, func(text []byte) []byte {
			at := int(place) % (len(text) + 1)
			rest := text[at:][int(smaller(float64(length), float64(len(text)-at))):]
			return append(append(text[:at:at], word...), rest...)
		})
		s, err := Load(folder, 1, 1)
		if err == nil {
			must(json.Marshal(s.Decide(requestAt(1, s)).Rows()))
		} else if !strings.Contains(err.Error(), ";") {
			t.Errorf("%q names no fix", err)
		}
	})
}
