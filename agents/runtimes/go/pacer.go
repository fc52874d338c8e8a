package callout

import (
	"math"
	"sync"
)

const (
	steps        = 20 // of a window
	cells        = 2 * steps
	maxPages     = 512
	stalePages   = maxPages / 2
	clockSetBack = 1000 // late requests in a row
	never        = math.MinInt64
)

// A pacer counts recent calls in cells of time. A window is cut into steps, and each step into
// two cells: its first instant, and the rest. So any window lies within 41 cells from an odd one.
type pacer struct {
	sync.Mutex
	length    int64
	isByClock bool
	rows      map[string]int  // of the bidders, by folded name
	newcomers map[int]float64 // the calls taken as made in the window before their first request

	// Most requests share a cell with the one before. Until it changes only these sums do, so that
	// threads pass little memory between them.
	at            moment
	sums, opening []sums // by row: now, and when the cell was entered

	pages     map[int64]*page // by window
	nOpened   int64
	forgotten int64 // the latest window that was dropped for its age
	nRequests int64
	nLate     int
}

// A page is one window long.
type page struct {
	window  int64
	touched int64 // the count of pages opened at its last use
	rows    []row // by bidder
}

type row struct{ calls, demand [cells]float64 }

// A moment is a cell, and the pages before, at and after it.
type moment struct {
	pages  [3]*page
	window int64
	cell   int
}

// sums are a bidder's demand in the last window, and its calls in the fullest one around a moment.
type sums struct{ demand, fullest float64 }

var unknownSums = sums{demand: -1}

func newPacer(length int64, isByClock bool) *pacer {
	return &pacer{length: length, isByClock: isByClock, forgotten: never,
		rows: map[string]int{}, newcomers: map[int]float64{}, pages: map[int64]*page{}}
}

// spinLock tries for some microseconds before it sleeps, since waking costs more than a decision.
func (p *pacer) spinLock() {
	for try := 0; try < 20_000; try++ {
		if p.TryLock() {
			return
		}
	}
	p.Lock()
}

func (p *pacer) rowOf(name string, quota float64, isFirst bool) int {
	if _, ok := p.rows[name]; !ok {
		if !isFirst { // an earlier process may have called it
			p.newcomers[len(p.sums)] = quota
		}
		p.rows[name] = len(p.sums)
		p.sums, p.opening = append(p.sums, unknownSums), append(p.opening, unknownSums)
	}
	return p.rows[name]
}

// moveTo goes to a request's moment. It is late if the calls around that are forgotten.
func (p *pacer) moveTo(now int64) (isLate bool) {
	if !p.isByClock {
		now = p.nRequests
		p.nRequests++
	}
	scaled := now % p.length * steps
	window, cell := now/p.length, int(2*(scaled/p.length))
	if scaled%p.length > 0 {
		cell++
	}
	if p.at.pages[1] != nil && p.at.window == window && p.at.cell == cell && len(p.newcomers) == 0 {
		return false
	}
	p.leaveCell()
	if window-1 <= p.forgotten {
		if p.nLate++; p.nLate < clockSetBack {
			return true
		}
		p.forgotten, p.pages = never, map[int64]*page{}
	}
	p.nLate = 0
	for row, quota := range p.newcomers {
		for back := 1; back < steps; back++ {
			earlier := cells + (cell | 1) - 2*back
			p.open(window - 1 + int64(earlier/cells)).of(row).calls[earlier%cells] += quota / steps
		}
		delete(p.newcomers, row)
	}
	own := p.open(window)
	if window-1 <= p.forgotten { // its page has just taken a neighbour's place
		return true
	}
	p.at = moment{[3]*page{p.pages[window-1], own, p.pages[window+1]}, window, cell}
	return false
}

// leaveCell books what the sums have grown by.
func (p *pacer) leaveCell() {
	for row, now := range p.sums {
		if now != unknownSums {
			r := p.at.pages[1].of(row)
			r.demand[p.at.cell] += now.demand - p.opening[row].demand
			r.calls[p.at.cell] += math.Round(now.fullest - p.opening[row].fullest)
			p.sums[row] = unknownSums
		}
	}
	p.at = moment{}
}

func (p *pacer) open(window int64) *page {
	found := p.pages[window]
	if found == nil {
		p.nOpened++
		if len(p.pages) < maxPages {
			found = &page{rows: make([]row, len(p.rows))}
		} else {
			found = p.oldest(window)
			delete(p.pages, found.window)
			for i := range found.rows {
				found.rows[i] = row{}
			}
		}
		found.window = window
		p.pages[window] = found
	}
	found.touched = p.nOpened
	return found
}

// oldest is the earliest page, unless a wrong clock has left idle ones far in the future.
func (p *pacer) oldest(now int64) (earliest *page) {
	for _, one := range p.pages {
		if one.touched < p.nOpened-stalePages && one.window > now+stalePages {
			return one
		}
		if earliest == nil || one.window < earliest.window {
			earliest = one
		}
	}
	if earliest.window > p.forgotten {
		p.forgotten = earliest.window
	}
	return earliest
}

var emptyRow row

func (p *page) of(bidder int) *row {
	if p == nil {
		return &emptyRow
	}
	for bidder >= len(p.rows) {
		p.rows = append(p.rows, row{})
	}
	return &p.rows[bidder]
}

// factor adds to a bidder's demand, and says by how much to lower the chance of a call.
func (p *pacer) factor(row int, quota, wanted float64) float64 {
	s := &p.sums[row]
	if *s == unknownSums {
		p.opening[row] = p.at.sumsOf(row)
		*s = p.opening[row]
	}
	s.demand += wanted
	if s.fullest >= quota {
		return 0
	}
	return quota / larger(s.demand, quota) * smaller(1, (quota-s.fullest)/math.Sqrt(quota))
}

func (at moment) sumsOf(row int) (s sums) {
	var before [3*cells + 1]float64
	for side, one := range at.pages {
		r := one.of(row)
		for cell, calls := range &r.calls {
			i := side*cells + cell
			before[i+1] = before[i] + calls
			if i > at.cell && i <= cells+at.cell {
				s.demand += r.demand[cell]
			}
		}
	}
	for first := at.cell | 1; first <= cells+at.cell; first += 2 {
		s.fullest = larger(s.fullest, before[first+cells+1]-before[first])
	}
	return s
}
