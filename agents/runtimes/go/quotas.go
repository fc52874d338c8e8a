package callout

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

const longestWindow = 1e17 // so that twenty times a window fits in 64 bits

var (
	duration = regexp.MustCompile(`^\s*(\d{1,9}(?:\.\d{1,9})?)\s*(ms|s|min|m|h|d)\s*$`)
	units    = map[string]int64{"ms": 1e6, "s": 1e9, "min": 60e9, "m": 60e9, "h": 3600e9, "d": 86400e9}
)

// quotas are the most calls by bidder in a window, which is a duration or a count of requests.
type quotas struct {
	Calls  map[string]count
	Window any
}

// A count refuses null, which an int64 would take for 0.
type count int64

func (c *count) UnmarshalJSON(data []byte) error {
	parsed, err := strconv.ParseInt(string(data), 10, 64)
	*c = count(parsed)
	return err
}

// limits are one shaper's quotas. The pacer that counts the calls outlives it.
type limits struct {
	*pacer
	byName        map[string]*limit // by folded name
	byPlace       []*limit          // by the model's bidders
	lowersHoldout bool              // in format 1 the holdout calls everyone, so it becomes rarer
}

type limit struct {
	row   int
	quota float64
}

func newLimits(m *model, q *quotas, servers int, earlier *limits, isFirst bool) (*limits, error) {
	length, isByClock := windowLength(q.Window)
	if length < 1 || length > longestWindow || q.Calls == nil {
		return nil, damaged("shaper.json", fmt.Errorf("its quotas, per %v, are not sound", q.Window))
	}
	if !isByClock {
		servers = 1 // a count of requests is a rate already
	}
	for name, calls := range q.Calls {
		if calls < 0 || (calls > 0 && calls < count(servers)) {
			const text = "%q may get %d calls in %v, which leaves none for each of %d servers"
			return nil, fmt.Errorf(text+"; fit again with a longer window", name, calls, q.Window, servers)
		}
	}
	l := &limits{byName: map[string]*limit{}, lowersHoldout: m.FormatVersion == 1}
	if earlier != nil && earlier.length == length && earlier.isByClock == isByClock {
		l.pacer = earlier.pacer
	} else {
		l.pacer = newPacer(length, isByClock)
	}
	l.Lock()
	defer l.Unlock()
	for name, calls := range q.Calls {
		folded := fold(trim(name))
		quota := float64(calls / count(servers))
		l.byName[folded] = &limit{l.rowOf(folded, quota, isFirst), quota}
	}
	for _, b := range m.Bidders {
		l.byPlace = append(l.byPlace, l.byName[fold(trim(b.Name))])
	}
	return l, nil
}

// windowLength is 0 for a window that is neither.
func windowLength(window any) (length int64, isByClock bool) {
	if count, ok := window.(float64); ok && within(count, 1, longestWindow) {
		return int64(count), false
	}
	text, _ := window.(string)
	parts := duration.FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return 0, false
	}
	exact, _ := new(big.Rat).SetString(parts[1])
	exact.Mul(exact, big.NewRat(units[parts[2]], 1))
	if whole := new(big.Int).Quo(exact.Num(), exact.Denom()); whole.IsInt64() {
		return whole.Int64(), true
	}
	return 0, false
}

func (l *limits) of(c *candidate) *limit {
	if c.place == unseen {
		return l.byName[c.folded]
	}
	return l.byPlace[c.place]
}

// pace lowers the chances to fit the quotas, and counts the calls that the coins then make.
func (l *limits) pace(d *Decision, holdoutCoin float64) {
	l.spinLock()
	defer l.Unlock()
	isLate := l.moveTo(d.time)
	if isLate {
		d.note("late")
	}
	holdout, tightest := d.HoldoutProbability, 1.0
	for i := range d.candidates {
		c := &d.candidates[i]
		limit := l.of(c)
		if limit == nil {
			continue
		}
		factor := 0.0
		if !isLate {
			factor = l.factor(limit.row, limit.quota, holdout*c.inHoldout+(1-holdout)*c.chance)
		}
		if isFixed := c.isMust || !d.Shaped; isFixed && factor == 0 && c.chance > 0 {
			d.note("over quota")
		} else if !isFixed && factor < 1 {
			tightest = smaller(tightest, factor)
			c.chance *= factor
			if !l.lowersHoldout {
				c.inHoldout *= factor
			}
		}
	}
	if tightest < 1 {
		d.note("paced")
	}
	if l.lowersHoldout {
		d.HoldoutProbability *= tightest
	}
	for i := range d.candidates {
		c := &d.candidates[i]
		if limit := l.of(c); limit != nil && !isLate && c.isCalled(holdoutCoin < d.HoldoutProbability) {
			l.sums[limit.row].fullest++
		}
	}
}
