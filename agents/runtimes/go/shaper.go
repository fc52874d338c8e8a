// Package callout serves a shaper that callout-gym has fitted: for each ad request it chooses
// which bidders to call, within their quotas, and gives the rows to log.
//
// It follows docs/shaper-spec.md, and needs only the standard library.
package callout

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A Shaper decides requests. All its methods are safe for concurrent use.
type Shaper struct {
	servers int
	current atomic.Pointer[version]
	loading sync.Mutex

	started     time.Time
	clockOffset atomic.Int64 // of the requests' clock, from the time since started
	requests    atomic.Int64
	counting    sync.Mutex
	counts      map[string]int64
}

// A version is all that Reload replaces.
type version struct {
	*model
	traffic float64
	limits  *limits // nil without quotas
}

// Load opens the folder that `callout fit` wrote, and checks that this package decides as the
// folder's test vectors say.
//
// The shaper decides the part traffic of the requests, from 0 to 1, and the others get today's
// calls. Each of the servers that share the traffic keeps to its part of every quota.
func Load(folder string, traffic float64, servers int) (*Shaper, error) {
	if servers < 1 {
		return nil, fmt.Errorf("callout: servers must be at least 1, not %d", servers)
	}
	s := newShaper(servers)
	if err := s.Reload(folder, traffic); err != nil {
		return nil, err
	}
	return s, nil
}

func newShaper(servers int) *Shaper {
	s := &Shaper{servers: servers, started: time.Now(), counts: map[string]int64{}}
	s.clockOffset.Store(s.started.UnixNano())
	return s
}

// Reload swaps in a new shaper, or a new part of the traffic. Recent calls go on counting towards
// the quotas. After an error, the old shaper goes on serving.
func (s *Shaper) Reload(folder string, traffic float64) error {
	if !(traffic >= 0 && traffic <= 1) {
		return fmt.Errorf("callout: traffic must be from 0 to 1, not %v", traffic)
	}
	s.loading.Lock()
	defer s.loading.Unlock()
	m, err := readModel(folder)
	if err == nil {
		err = checkVectors(folder, m)
	}
	if err == nil {
		err = s.serve(m, m.Quotas, traffic, false)
	}
	if err != nil {
		return fmt.Errorf("callout: cannot serve the shaper in %s: %w", folder, err)
	}
	return nil
}

// serve makes m the current model. With isFirst, no calls are assumed before the first request.
func (s *Shaper) serve(m *model, q *quotas, traffic float64, isFirst bool) (err error) {
	next := &version{model: m, traffic: traffic}
	if q != nil {
		var earlier *limits
		if old := s.current.Load(); old != nil {
			earlier = old.limits
		}
		if next.limits, err = newLimits(m, q, s.servers, earlier, isFirst); err != nil {
			return err
		}
	}
	s.current.Store(next)
	return nil
}

// Decide chooses whom to call on one request. A value that is missing or malformed is taken as
// missing, an unknown bidder is called, and Counts records both.
func (s *Shaper) Decide(request Request) *Decision {
	v := s.current.Load()
	d := newDecision(v)
	v.pick(request.Fields, &d.fields)
	d.readID()
	d.time = s.timeOf(d)
	d.readCandidates(request)
	d.readUnits()

	seed := d.seed()
	d.Shaped = uniform(seed, 2) < v.traffic
	for i := range d.candidates {
		c := &d.candidates[i]
		c.coin = uniform(seed^c.key, 1)
	}
	d.setChances()
	holdoutCoin := uniform(seed, 0)
	if v.limits != nil && len(d.candidates) > 0 {
		v.limits.pace(d, holdoutCoin)
	}
	d.Holdout = holdoutCoin < d.HoldoutProbability
	for i := range d.candidates {
		c := &d.candidates[i]
		d.Candidates = append(d.Candidates, c.given)
		d.Probabilities = append(d.Probabilities, c.chance)
		if c.isCalled(d.Holdout) {
			d.Called = append(d.Called, c.given)
		}
	}
	s.count(d.notes)
	return d
}

// timeOf falls back on the time of the request before, and what has passed since.
func (s *Shaper) timeOf(d *Decision) int64 {
	given := d.fields.values[timestampSlot]
	elapsed := int64(time.Since(s.started))
	if now, ok := nanosecondsOf(given); ok {
		s.clockOffset.Store(now - elapsed)
		return now
	}
	if given == nil {
		d.note("missing timestamp")
	} else {
		d.note("malformed timestamp")
	}
	return s.clockOffset.Load() + elapsed
}

func (s *Shaper) count(notes []string) {
	s.requests.Add(1)
	if len(notes) == 0 {
		return
	}
	s.counting.Lock()
	defer s.counting.Unlock()
	for _, note := range notes {
		s.counts[note]++
	}
}

// Counts says how many "requests" were decided, and how many had each fault or were paced.
func (s *Shaper) Counts() map[string]int64 {
	s.counting.Lock()
	defer s.counting.Unlock()
	counts := map[string]int64{"requests": s.requests.Load()}
	for note, count := range s.counts {
		counts[note] = count
	}
	return counts
}
