package callout

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

const (
	depth    = 6
	nInner   = 1<<depth - 1
	maxTrees = 1000
)

// A regression is a sum of effects, and the trees that correct it.
type regression struct {
	effects []float32
	trees   []tree
}

// A tree is full, so that it is walked without a branch. Node i has the children 2i and 2i + 1.
type tree struct {
	nodes  [nInner + 1]node // from 1
	leaves [nInner + 1]float64
}

type node struct {
	input     int32
	threshold int32 // a larger input goes right
}

// ordered maps floats to whole numbers in the same order, which compare without a branch.
func ordered(x float32) int32 {
	bits := int32(math.Float32bits(x + 0))
	return bits ^ (bits >> 31 & math.MaxInt32)
}

// A forecaster is scratch space for scoring one ad unit's calls.
type forecaster struct {
	sums    []float32
	inputs  []int32 // [input][call], ordered
	reached []uint32
}

// score writes the log-odds or the mean log-bid of each of the calls.
func (r *regression) score(d *Decision, u *unit, scores []float64) {
	n, nBidders := len(d.calls), len(d.version.Bidders)
	d.sums, d.reached = resized(d.sums, n), resized(d.reached, n)
	d.inputs = resized(d.inputs, n*d.version.nInputs)
	sums, inputs := d.sums, d.inputs
	for row := range sums {
		own := r.effect(0, d.calls[row].place)
		sums[row], inputs[n+row] = own+r.effects[nBidders], ordered(own)
	}
	numbers := inputs[n*(2+2*len(d.version.features)):]
	for i, f := range d.version.features {
		e, isOwn := &u.encoded[i], f.source >= fromBidder
		withBidder, alone := inputs[n*(2+2*i):][:n], inputs[n*(3+2*i):][:n]
		for row := range sums {
			c := d.calls[row].candidate
			if isOwn {
				e = &c.encoded[i]
			}
			var first, second float32
			if e.level != unseen {
				at := f.start + e.level*(nBidders+1)
				first, second = r.effect(at, c.place), r.effects[at+nBidders]
			}
			sums[row] = sums[row] + first + second
			withBidder[row], alone[row] = ordered(first), ordered(second)
			if !f.isCategory {
				numbers[0], numbers = ordered(e.input), numbers[1:]
			}
		}
	}
	for row, sum := range sums {
		scores[row], inputs[row] = float64(sum), ordered(sum)
	}
	for t := range r.trees {
		r.trees[t].add(inputs, d.reached, scores)
	}
}

func (r *regression) effect(at, place int) float32 {
	if place == unseen {
		return 0
	}
	return r.effects[at+place]
}

// add goes level by level over all rows, so that the processor overlaps their loads.
func (t *tree) add(inputs []int32, reached []uint32, scores []float64) {
	for row := range reached {
		reached[row] = 1
	}
	for level := 0; level < depth; level++ {
		for row, at := range reached {
			n := t.nodes[at&nInner]
			input := inputs[int(n.input)*len(reached)+row]
			reached[row] = 2*at + uint32(uint64(int64(n.threshold)-int64(input))>>63)
		}
	}
	for row, at := range reached {
		scores[row] += t.leaves[at&nInner]
	}
}

// readTrees reads LightGBM's text. An empty file has no trees.
func (r *regression) readTrees(text []byte, nInputs int) error {
	body, _, isWhole := strings.Cut(string(text), "end of trees")
	blocks := strings.Split(body, "\nTree=")[1:]
	if len(text) > 0 && !(isWhole && len(blocks) > 0 && len(blocks) <= maxTrees) {
		return fmt.Errorf("it is not a whole LightGBM model of 1 to %d trees", maxTrees)
	}
	r.trees = make([]tree, len(blocks))
	for t, block := range blocks {
		lists := map[string][]float64{}
		for _, line := range strings.Split(block, "\n") {
			name, words, _ := strings.Cut(line, "=")
			for _, word := range strings.Fields(words) {
				x, err := strconv.ParseFloat(word, 64)
				if err != nil {
					x = math.NaN()
				}
				lists[name] = append(lists[name], x)
			}
		}
		root := 0.0
		if len(lists["split_feature"]) == 0 {
			root = -1
		}
		if err := r.trees[t].fill(1, root, lists, nInputs); err != nil {
			return fmt.Errorf("tree %d %w", t, err)
		}
	}
	return nil
}

// fill copies LightGBM's node into a place, with all that is under it. It writes leaf i as -i - 1.
func (t *tree) fill(place int, from float64, lists map[string][]float64, nInputs int) error {
	item := func(name string, i float64) float64 {
		if !within(i, 0, float64(len(lists[name])-1)) {
			return math.NaN()
		}
		return lists[name][int(i)]
	}
	if place > nInner {
		t.leaves[place&nInner] = item("leaf_value", -from-1)
		if !within(t.leaves[place&nInner], -1e3, 1e3) {
			return errors.New("is too deep, or lacks a leaf")
		}
		return nil
	}
	left, right := from, from
	if from >= 0 {
		input, cut, kind := item("split_feature", from), item("threshold", from), item("decision_type", from)
		if !within(input, 0, float64(nInputs-1)) || math.IsNaN(cut) || (kind != 0 && kind != 2) {
			return errors.New("tests something other than this model's inputs")
		}
		threshold := float32(clamp(cut, -math.MaxFloat32, math.MaxFloat32))
		if float64(threshold) > cut {
			threshold = math.Nextafter32(threshold, float32(math.Inf(-1)))
		}
		t.nodes[place] = node{int32(input), ordered(threshold)}
		left, right = item("left_child", from), item("right_child", from)
	}
	if err := t.fill(2*place, left, lists, nInputs); err != nil {
		return err
	}
	return t.fill(2*place+1, right, lists, nInputs)
}
