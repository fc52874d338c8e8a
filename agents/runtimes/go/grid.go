package callout

import "math"

const (
	points         = 20
	minProbability = 1e-12 // keeps the curves clear of subnormal numbers, which are slow
)

type curve = [points]float32

// A grid lays prices over one ad unit's bids, so that expected revenue is a sum. It works in
// 32-bit floats, as callout-gym does, so that close gains are ranked alike.
type grid struct {
	reserve  float32
	widths   curve
	above    []curve // each call's chance of a bid above each price
	none     curve   // the chance that none of the picked calls bids above it
	one      curve   // and that exactly one does
	perRival float32

	noneByWidth, oneByWidth curve
}

func (g *grid) build(calls []call, chances, logMeans []float64, logUnit, reserve float64) {
	low, high := float32(math.Inf(1)), float32(math.Inf(-1))
	for i := range calls {
		logMean, logSD := float32(logMeans[i]-logUnit), float32(calls[i].bidder.logSD)
		low = smaller32(low, logMean-2*logSD)
		high = larger32(high, logMean+2.5*logSD)
		calls[i].tieBreak += float32(chances[i]) * (1 + 1/(1-logMean))
	}
	start := larger(larger(float64(low), float64(high)-5), math.Log(reserve+1e-30))
	step := larger(float64(high)-start, 0.1) / (points - 1)
	edge, growth := math.Exp(smaller(start, 20)), math.Exp(step)
	g.reserve = float32(reserve)
	g.widths[0] = float32(larger(edge-reserve, 0))
	logPrices := curve{float32(start)}
	for k := 1; k < points; k++ {
		g.widths[k] = float32(edge * (growth - 1))
		edge *= growth
		logPrices[k] = float32(start + (float64(k)-0.5)*step)
	}
	g.above = resized(g.above, len(calls))
	for i := range calls {
		chance, logMean := float32(chances[i]), float32(logMeans[i]-logUnit)
		slope := float32(1.0/6) / larger32(float32(calls[i].bidder.logSD), float32(step/3))
		above := &g.above[i]
		for k, logPrice := range &logPrices {
			u := smaller32(larger32((logMean-logPrice)*slope+0.5, 0), 1)
			above[k] = chance * (u * u * (u * u) * (35 + u*(-84+u*(70-20*u))))
		}
		if g.widths[0] < 1e-3*g.reserve { // what the normal curve puts below the reserve is at it
			above[0] = chance
		}
	}
	for k := range g.none {
		g.none[k], g.one[k] = 1, 0
	}
	g.noneByWidth, g.oneByWidth, g.perRival = g.widths, curve{}, 1
}

// integrals are call i's expected reserve where nobody else bids, its expected bid beyond all
// the others, and what it lifts the second price by.
func (g *grid) integrals(i int) (sale, alone, againstOne float32) {
	above := &g.above[i]
	for k := 0; k < points; k++ {
		alone += above[k] * g.noneByWidth[k]
		againstOne += above[k] * g.oneByWidth[k]
	}
	return g.reserve * g.none[0] * above[0], alone, againstOne
}

// winningBid is call i's expected bid, counted only where it wins. It wins half of the ties.
func (g *grid) winningBid(i int) (expected float32) {
	price, before := g.reserve, float32(0)
	for k, above := range &g.above[i] {
		price += g.widths[k]
		higher := float32(1)
		if k+1 < points {
			higher = g.none[k+1]
		}
		won := price * (g.none[k] + higher) * 0.5
		expected += above * (won - before)
		before = won
	}
	return expected
}

// add counts call i among the picked ones.
func (g *grid) add(i int, c *call, isFirstPrice bool, nPicked int) {
	independent, firstCopy := 1-c.overlap, c.overlap-c.secondOverlap
	above := &g.above[i]
	for k := 0; k < points && !isFirstPrice; k++ {
		none, one := g.none[k], g.one[k]
		change := independent*(none-one) - firstCopy*(none+g.perRival*one)
		g.one[k] = larger32(one+above[k]*change, minProbability)
		g.oneByWidth[k] = g.widths[k] * g.one[k]
	}
	for k, none := range &g.none {
		g.none[k] = larger32(none-independent*above[k]*none, minProbability)
		g.noneByWidth[k] = g.widths[k] * g.none[k]
	}
	g.perRival = 1 / float32(nPicked+1)
}
