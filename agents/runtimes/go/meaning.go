package callout

import (
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// A meaning is what one value of a request stands for, as callout-gym would read it in a log.
type meaning struct {
	kind   int
	number float64
	text   string
}

const (
	isMissing = iota
	isMalformed
	isNumber
	isText
)

const maxExact = 1 << 53 // a longer whole number is an id, whose digits a float would lose

var (
	missingMarkers = setOf("", "NULL", "null", "Null", "(null)", "(NULL)", "[NULL]", `\N`, "#N/A",
		"<NA>", "NaN", "nan", "NaT", "inf", "-inf", "Infinity", "-Infinity")
	nullWords = setOf("None", "none", "N/A", "n/a", "undefined", "-", "–", "—") // only in ids

	decimal       = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?$`)
	withThousands = regexp.MustCompile(`^-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$`)
	timeLayouts   = []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04:05Z0700",
		"2006-01-02T15:04:05Z07", "2006-01-02T15:04Z07:00", "2006-01-02T15:04", "2006-01-02",
		"20060102T150405Z0700", "20060102T150405"}
)

func setOf(words ...string) map[string]bool {
	set := map[string]bool{}
	for _, word := range words {
		set[word] = true
	}
	return set
}

func (m meaning) isValid() bool { return m.kind >= isNumber }

func number(x float64) meaning {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return meaning{kind: isMissing}
	}
	return meaning{kind: isNumber, number: x}
}

func flag(isSet bool) meaning {
	if isSet {
		return number(1)
	}
	return number(0)
}

// scalar goes by kind, so that the named types and pointers of an OpenRTB struct work as they are.
// Bytes are text, and so is an array that prints itself, as a UUID does.
func scalar(given any) reflect.Value {
	v := reflect.Indirect(reflect.ValueOf(given))
	if v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8 {
		return reflect.ValueOf(string(v.Bytes()))
	}
	if v.Kind() == reflect.Array {
		if printable, ok := given.(fmt.Stringer); ok {
			return reflect.ValueOf(printable.String())
		}
	}
	return v
}

// recordOf takes any map whose keys are text. Only a map[string]any needs no copy.
func recordOf(given any) (map[string]any, bool) {
	if record, ok := given.(map[string]any); ok {
		return record, true
	}
	v := scalar(given)
	if v.Kind() != reflect.Map || v.Type().Key().Kind() != reflect.String {
		return nil, false
	}
	record := make(map[string]any, v.Len())
	for entries := v.MapRange(); entries.Next(); {
		record[entries.Key().String()] = entries.Value().Interface()
	}
	return record, true
}

func meaningOf(given any) meaning {
	if digits, ok := given.(json.Number); ok && len(digits) < 16 {
		if x, err := digits.Float64(); err == nil {
			return number(x)
		}
	}
	switch v := scalar(given); {
	case !v.IsValid():
		return meaning{kind: isMissing}
	case v.Kind() == reflect.String:
		return meaningOfText(v.String())
	case v.Kind() == reflect.Bool:
		return flag(v.Bool())
	case v.Kind() == reflect.Float64:
		return number(v.Float())
	case v.Kind() == reflect.Float32: // through text, so that its 0.1 is 0.1
		return meaningOfText(strconv.FormatFloat(v.Float(), 'g', -1, 32))
	case v.CanInt() && v.Int() > -maxExact && v.Int() < maxExact:
		return number(float64(v.Int()))
	case v.CanUint() && v.Uint() < maxExact:
		return number(float64(v.Uint()))
	case v.CanInt() || v.CanUint():
		return meaning{kind: isText, text: string(appendScalar(nil, v))}
	}
	return meaning{kind: isMalformed}
}

func meaningOfText(text string) meaning {
	text = trim(text)
	switch {
	case missingMarkers[text]:
		return meaning{kind: isMissing}
	case !utf8.ValidString(text):
		return meaning{kind: isMalformed}
	case strings.EqualFold(text, "true"), strings.EqualFold(text, "false"):
		return flag(strings.EqualFold(text, "true"))
	case strings.Trim(text, "0123456789+-.,eE") != "":
		return meaning{kind: isText, text: text}
	}
	if strings.Contains(text, ",") && withThousands.MatchString(text) {
		text = strings.ReplaceAll(text, ",", "")
	}
	if decimal.MatchString(text) {
		x, err := strconv.ParseFloat(text, 64)
		if isID := math.Abs(x) >= maxExact && !strings.ContainsAny(text, ".eE"); err == nil && !isID {
			return number(x)
		}
	}
	return meaning{kind: isText, text: text}
}

func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool {
		return unicode.IsSpace(r) || r == 0 || (r >= 0x1c && r <= 0x1f) || r == 0x200b || r == 0xfeff
	})
}

// fold drops letter case, which does not make a new bidder.
func fold(name string) string {
	folded := strings.Map(func(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }, name)
	return strings.ReplaceAll(folded, "ß", "ss")
}

// textOf is an id or a name as a log would hold it, or "" if it is missing or malformed.
func textOf(given any) string { return string(appendText(nil, given)) }

func appendText(to []byte, given any) []byte {
	v := scalar(given)
	if v.CanInt() || v.CanUint() || meaningOf(given).isValid() {
		return appendScalar(to, v)
	}
	return to
}

func appendScalar(to []byte, v reflect.Value) []byte {
	switch {
	case v.CanInt():
		return strconv.AppendInt(to, v.Int(), 10)
	case v.CanUint():
		return strconv.AppendUint(to, v.Uint(), 10)
	case v.CanFloat() && math.Abs(v.Float()) >= maxExact:
		return strconv.AppendFloat(to, v.Float(), 'e', -1, 64)
	case v.CanFloat():
		return strconv.AppendFloat(to, v.Float(), 'f', -1, v.Type().Bits())
	case v.Kind() == reflect.Bool && v.Bool():
		return append(to, "True"...)
	case v.Kind() == reflect.Bool:
		return append(to, "False"...)
	}
	return append(to, trim(v.String())...)
}

// nanosecondsOf reads a time.Time, Unix time in any unit, or ISO 8601.
func nanosecondsOf(given any) (int64, bool) {
	if pointer, ok := given.(*time.Time); ok && pointer != nil {
		given = *pointer
	}
	if moment, ok := given.(time.Time); ok {
		return moment.UnixNano(), moment.Unix() >= 0 && moment.Unix() < 9.2e9
	}
	v := scalar(given)
	if v.CanInt() {
		return unixTime(v.Int(), 0)
	}
	if v.CanUint() {
		return unixTime(int64(v.Uint()), 0) // one that overflows is negative, and refused
	}
	if v.Kind() == reflect.String && strings.Trim(v.String(), "0123456789") == "" {
		whole, err := strconv.ParseInt(v.String(), 10, 64)
		now, ok := unixTime(whole, 0)
		return now, ok && err == nil
	}
	m := meaningOf(given)
	if m.kind == isNumber && v.Kind() != reflect.Bool && m.number >= 0 && m.number < 9.2e18 {
		whole, fraction := math.Modf(m.number)
		return unixTime(int64(whole), fraction)
	}
	if m.kind == isText {
		text := strings.Replace(strings.Replace(m.text, " ", "T", 1), " ", "", 1)
		for _, layout := range timeLayouts {
			if moment, err := time.Parse(layout, text); err == nil {
				return nanosecondsOf(moment)
			}
		}
	}
	return 0, false
}

// unixTime tells the unit by the size.
func unixTime(whole int64, fraction float64) (int64, bool) {
	unit := int64(1e9)
	for _, least := range [...]int64{1e11, 1e14, 1e17} {
		if whole >= least {
			unit /= 1000
		}
	}
	microseconds := int64(math.RoundToEven(fraction * float64(unit) / 1000))
	return whole*unit + 1000*microseconds, whole >= 0 && whole < 9.2e18/unit
}
