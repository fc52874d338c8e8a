package callout

import "math"

const (
	maxPicks  = 48  // later calls are all valued against these
	lookahead = 0.1 // in second price, the weight of a first pick's bid, which a rival may yet raise
)

// ranked is a call's gain per cost, or a bound above that if others were picked since.
type ranked struct {
	call int
	rank float64
}

// A pool is a run of picks that share the mean of their gains, and so come and go together.
type pool struct {
	gain, cost float64
	start      int
}

// pickAll adds the calls greedily, by gain per cost, and sets their worths. It stops where no gain
// can reach its price any more, and leaves the rest at 0.
func (d *Decision) pickAll(scale float64) {
	d.ranking, d.pools = d.ranking[:0], d.pools[:0]
	for i := range d.calls {
		d.ranking = append(d.ranking, ranked{i, math.Inf(1)})
	}
	d.sortFrom(0, 0)
	hopeless := d.hopelessRank(scale)
	gross, net, takeRate := 0.0, 0.0, 0.0
	pick := 0
	for ; pick < len(d.calls) && pick < maxPicks; pick++ {
		best := d.bringBest(pick, takeRate)
		if best.rank < hopeless {
			break
		}
		c := &d.calls[best.call]
		gross, net = gross+float64(c.grossGain), net+float64(c.gain)
		if gross > 0 {
			takeRate = net / gross
		}
		for u := range d.grids {
			d.grids[u].add(best.call, c, d.version.isFirstPrice, pick)
		}
		if d.raiseBounds(pick) {
			d.sortFrom(pick+1, takeRate)
		}
		d.addToPools(pool{larger(float64(c.gain), 0), c.cost, pick})
	}
	for at := maxPicks; pick == maxPicks && at < len(d.ranking); at++ {
		c := &d.calls[d.ranking[at].call]
		d.rank(d.ranking[at].call, pick, takeRate)
		c.worth = larger(float64(c.gain), 0)
	}
	for p := len(d.pools) - 1; p >= 0; p-- {
		for ; pick > d.pools[p].start; pick-- {
			c := &d.calls[d.ranking[pick-1].call]
			c.worth = d.pools[p].gain / d.pools[p].cost * c.cost
		}
	}
}

// hopelessRank is one under which every call is at its floor. It needs gains that never rise.
func (d *Decision) hopelessRank(scale float64) float64 {
	if !d.version.isFirstPrice || d.version.hasWeights {
		return math.Inf(-1)
	}
	least := math.Inf(1)
	for i := range d.calls {
		if c := &d.calls[i]; !c.isMust && c.bidder.Floor < 1 {
			least = smaller(least, (c.bidder.leastValue/scale-tieBreak*float64(c.tieBreak))/c.cost)
		}
	}
	return least
}

// sortFrom values the unpicked calls that have no bound, and puts them all in order, best first.
func (d *Decision) sortFrom(pick int, takeRate float64) {
	rest := d.ranking[pick:]
	for at, r := range rest {
		if math.IsInf(r.rank, 1) {
			r.rank = d.rank(r.call, pick, takeRate)
		}
		for ; at > 0 && rest[at-1].rank < r.rank; at-- {
			rest[at] = rest[at-1]
		}
		rest[at] = r
	}
}

// bringBest values the first unpicked call afresh, until one stays first.
func (d *Decision) bringBest(pick int, takeRate float64) ranked {
	rest := d.ranking[pick:]
	for d.calls[rest[0].call].valuedAt != pick {
		r := ranked{rest[0].call, d.rank(rest[0].call, pick, takeRate)}
		at := 0
		for ; at+1 < len(rest) && rest[at+1].rank > r.rank; at++ {
			rest[at] = rest[at+1]
		}
		rest[at] = r
	}
	return rest[0]
}

// rank works out what call i would add to those picked so far, over all the ad units.
func (d *Decision) rank(i, nPicked int, takeRate float64) float64 {
	c := &d.calls[i]
	c.gain, c.grossGain, c.alone, c.valuedAt = 0, 0, 0, nPicked
	var first, second, ahead, rank float32 = 1, 0, 0, 0
	if !d.version.isFirstPrice {
		first, second, ahead = 0, 1, float32(lookahead/float64((1+nPicked)*(1+nPicked)))
	}
	for u := range d.grids {
		g := &d.grids[u]
		sale, alone, againstOne := g.integrals(i)
		gain := (1 - c.overlap) * (sale + first*alone + againstOne)
		gain += (c.overlap - c.secondOverlap) * (second*alone + g.perRival*againstOne)
		c.grossGain += gain
		c.alone += alone
		raise := ahead * alone
		if d.version.hasWeights {
			payment := float64(g.winningBid(i)-second*alone) * (1 - float64(c.overlap))
			gain = float32(takeRate*float64(gain) + (c.bidder.Weight-takeRate)*payment)
			raise *= float32(c.bidder.Weight)
		}
		c.gain += gain
		rank += gain + raise
	}
	return float64(rank) / c.cost
}

// raiseBounds allows for a new pick. In first price no gain can rise. In second price it rises by
// at most the pick's chance of a bid times the call's own expected bid. A new overlap or a new
// mean take rate leaves no bound.
func (d *Decision) raiseBounds(pick int) (haveRisen bool) {
	v := d.version
	i := d.ranking[pick].call
	picked := d.calls[i].bidder
	var chance float32
	for u := 0; u < len(d.grids) && !v.isFirstPrice; u++ {
		chance = larger32(chance, d.grids[u].above[i][0])
	}
	if chance == 0 && picked.overlap == unseen && !v.hasWeights {
		return false
	}
	for at := pick + 1; at < len(d.ranking); at++ {
		r := &d.ranking[at]
		c := &d.calls[r.call]
		var share float32
		if picked.overlap != unseen && c.bidder.overlap != unseen {
			share = v.overlaps[picked.overlap*v.nOverlapping+c.bidder.overlap]
			c.secondOverlap = larger32(c.secondOverlap, smaller32(c.overlap, share))
			c.overlap = larger32(c.overlap, share)
		}
		r.rank += float64(chance*c.alone) / c.cost
		if share > 0 || v.hasWeights {
			r.rank = math.Inf(1)
		}
	}
	return true
}

func (d *Decision) addToPools(p pool) {
	for n := len(d.pools); n > 0 && p.gain*d.pools[n-1].cost > d.pools[n-1].gain*p.cost; n-- {
		before := d.pools[n-1]
		p = pool{p.gain + before.gain, p.cost + before.cost, before.start}
		d.pools = d.pools[:n-1]
	}
	d.pools = append(d.pools, p)
}
