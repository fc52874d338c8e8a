package callout

import (
	"fmt"
	"sort"
)

const noNumber = -1e30 // what the trees see for a missing number

// Where a feature's value comes from.
const (
	fromUnit = iota
	fromFloor
	fromClock // unless the request has it
	fromSegment
	fromBidder
	fromToday
	fromMustCall
)

// A feature cuts values into levels. The level after the last stands for a missing value.
type feature struct {
	Name   string
	Kind   string // "category", "whole" or "binned"
	Texts  []string
	Values []float64

	source       int
	slot         int
	isCategory   bool
	isHour       bool
	missingLevel int
	otherLevel   int // of a text that the fit did not meet
	byText       map[string]int
	byNumber     map[float64]int // for a category whose texts spell numbers
	start        int             // of its effects

	ifMissing, ifMalformed, ifUnknown string
}

// encoded is one value as a model reads it.
type encoded struct {
	meaning
	level int
	input float32
	fault string
}

func (f *feature) prepare() error {
	f.isCategory = f.Kind == "category"
	f.isHour = plain(f.Name) == "hour"
	isSorted := len(f.Texts) == 0 && (f.Kind == "whole" || f.Kind == "binned")
	for i := 1; i < len(f.Values); i++ {
		isSorted = isSorted && f.Values[i-1] < f.Values[i]
	}
	if !isSorted && !(f.isCategory && len(f.Values) == 0) {
		return fmt.Errorf("the levels of %q do not fit its kind", f.Name)
	}
	f.missingLevel = len(f.Texts) + len(f.Values)
	if f.Kind == "binned" {
		f.missingLevel++
	}
	f.byText = map[string]int{}
	f.byNumber = map[float64]int{}
	f.otherLevel = unseen
	for level, text := range f.Texts {
		f.byText[text] = level
		if m := meaningOfText(text); m.kind == isNumber {
			f.byNumber[m.number] = level
		}
		if f.Name == "segment" && text == "(other)" {
			f.otherLevel = level
		}
	}
	f.ifMissing = "missing " + f.Name
	f.ifMalformed = "malformed " + f.Name
	f.ifUnknown = "unknown " + f.Name
	return nil
}

func (f *feature) read(given any) encoded {
	if text, ok := given.(string); ok {
		if level, ok := f.byText[text]; ok {
			return encoded{meaning: meaning{kind: isText, text: text}, level: level}
		}
	}
	return f.encode(meaningOf(given))
}

func (f *feature) encode(m meaning) encoded {
	switch {
	case m.kind == isMissing:
		return encoded{level: f.missingLevel, input: noNumber, fault: f.ifMissing}
	case m.kind == isMalformed, m.kind == isText && !f.isCategory:
		return encoded{level: f.missingLevel, input: noNumber, fault: f.ifMalformed}
	case f.isCategory:
		level, ok := f.byNumber[m.number]
		if m.kind == isText {
			m.text = compose(m.text)
			level, ok = f.byText[m.text]
		}
		if !ok {
			return encoded{meaning: m, level: f.otherLevel, fault: f.ifUnknown}
		}
		return encoded{meaning: m, level: level}
	}
	level := sort.SearchFloat64s(f.Values, m.number)
	if f.Kind == "whole" && (level == len(f.Values) || f.Values[level] != m.number) {
		level = unseen
	}
	return encoded{meaning: m, level: level, input: float32(clamp(m.number, noNumber, -noNumber))}
}

// clockValue is the hour or the weekday in UTC, with Monday as 0.
func (f *feature) clockValue(nanoseconds int64) meaning {
	hours := nanoseconds / 3600e9
	if f.isHour {
		return number(float64(hours % 24))
	}
	return number(float64((hours/24 + 3) % 7))
}

func (e encoded) logged() any {
	switch e.kind {
	case isNumber:
		return e.number
	case isText:
		return e.text
	}
	return nil
}
