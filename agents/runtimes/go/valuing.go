package callout

import "math"

const (
	tieBreak     = 1e-6
	mustCallCost = 1e-9 // so that such a call is picked first
	ramp         = 0.1  // a chance rises from 0 to 1 over this range of log(value / price)
)

var lowestValue = math.Exp(1 - logLimit)

// A call is a candidate that the model values.
type call struct {
	*candidate
	bidder   *bidder
	cost     float64
	tieBreak float32
	worth    float64

	// Its two largest overlaps with the bidders that have been picked.
	overlap, secondOverlap float32
	gain, grossGain, alone float32
	valuedAt               int // how many had been picked when these were worked out
}

// A valuer is scratch space for valuing one request's calls.
type valuer struct {
	calls    []call    // in the order of the model's bidders
	chances  []float64 // of a bid, [unit][call]
	logMeans []float64
	grids    []grid
	ranking  []ranked
	pools    []pool
}

// setChances gives each candidate its chance of a call, before pacing.
func (d *Decision) setChances() {
	v := d.version
	d.HoldoutProbability = 0
	d.calls = d.calls[:0]
	for i := range d.candidates {
		c := &d.candidates[i]
		switch b := v.bidderAt(c.place); {
		case !d.Shaped:
			c.chance = flag(c.isToday).number
		case v.Filter != nil && !c.isToday:
			c.chance = smaller(b.Floor, v.Filter.Exploration)
		default:
			d.addCall(c, b)
		}
	}
	if len(d.calls) > 0 {
		d.value()
	}
	for i := range d.calls {
		c := &d.calls[i]
		switch value := clamp(c.worth, lowestValue, 1/lowestValue); {
		case c.isMust:
			c.chance = 1
		case value <= c.bidder.leastValue:
			c.chance = c.bidder.Floor
		default:
			c.chance = clamp(0.5+(math.Log(value)-c.bidder.LogPrice)*(1/ramp), c.bidder.Floor, 1)
		}
	}
	for i := range d.candidates {
		c := &d.candidates[i]
		c.inHoldout = 1
		if d.Shaped {
			c.inHoldout = larger(c.chance, v.bidderAt(c.place).HoldoutFloor)
			d.HoldoutProbability = v.Holdout
		}
	}
}

func (d *Decision) addCall(c *candidate, b *bidder) {
	next := call{candidate: c, bidder: b, cost: b.Cost}
	if c.isMust {
		next.cost = mustCallCost
	}
	at := len(d.calls)
	d.calls = append(d.calls, next)
	for ; at > 0 && d.calls[at-1].place > c.place; at-- {
		d.calls[at] = d.calls[at-1]
	}
	d.calls[at] = next
}

// value sets each call's worth, in the unit of the bids.
func (d *Decision) value() {
	v := d.version
	n := len(d.calls)
	d.chances = resized(d.chances, len(d.units)*n)
	d.logMeans = resized(d.logMeans, len(d.units)*n)
	logUnit := math.Log(1e-300)
	for u := range d.units {
		chances, logMeans := d.chances[u*n:][:n], d.logMeans[u*n:][:n]
		v.chance.score(d, &d.units[u], chances)
		v.size.score(d, &d.units[u], logMeans)
		logUnit = larger(logUnit, math.Log(d.units[u].floor*v.Columns.PriceScale+1e-300))
		for i := range d.calls {
			c := &d.calls[i]
			chances[i] = flag(c.place != unseen).number / (1 + math.Exp(-chances[i]))
			logMeans[i] += v.commonSD * v.commonSD / 2
			logUnit = larger(logUnit, logMeans[i])
			if !v.CountsRivals {
				logMean := logMeans[i] + c.bidder.logSD*c.bidder.logSD/2
				c.worth += c.bidder.Weight * chances[i] * math.Exp(smaller(logMean, logLimit))
			}
		}
	}
	if !v.CountsRivals {
		return
	}
	scale := math.Exp(logUnit)
	d.grids = resized(d.grids, len(d.units))
	for u := range d.units {
		reserve := d.units[u].floor * v.Columns.PriceScale / scale
		d.grids[u].build(d.calls, d.chances[u*n:], d.logMeans[u*n:], logUnit, reserve)
	}
	d.pickAll(scale)
	for i := range d.calls {
		c := &d.calls[i]
		c.worth = scale * (c.worth + tieBreak*float64(c.tieBreak))
	}
}
