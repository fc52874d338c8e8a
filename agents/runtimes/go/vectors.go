package callout

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
)

const tolerance = 1e-3

// An outcome is what callout-gym itself decided on a made-up request.
type outcome struct {
	Probabilities      map[string]float64
	HoldoutProbability float64 `json:"holdout_probability"`
	Holdout            bool
	Called             []string
}

// checkVectors plays each run of vectors.json from an empty pacer.
func checkVectors(folder string, m *model) error {
	var file struct {
		Runs []struct {
			Quotas *quotas
			Cases  []json.RawMessage
		}
	}
	text, err := readText(folder, "vectors.json")
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err == nil && (len(file.Runs) == 0 || len(file.Runs[0].Cases) == 0) {
		err = errors.New("it has no cases")
	}
	if err != nil {
		return damaged("vectors.json", err)
	}
	for r, run := range file.Runs {
		s := newShaper(1)
		if s.serve(m, run.Quotas, 1, true) != nil {
			return damaged("vectors.json", errors.New("a run's quotas are not sound"))
		}
		for c, text := range run.Cases {
			var request Request
			var wanted outcome
			for _, into := range []any{&request, &wanted} {
				if err := json.Unmarshal(text, into); err != nil {
					return damaged("vectors.json", err)
				}
			}
			if what := wanted.difference(s.Decide(request)); what != "" {
				const text = "it would be served otherwise than vectors.json says: in run %d, case %d, %s"
				return fmt.Errorf(text+"; copy the whole folder again, or upgrade this package", r, c, what)
			}
		}
	}
	return nil
}

func (o outcome) difference(d *Decision) string {
	defer d.Release()
	for i, name := range d.Candidates {
		if wanted, ok := o.Probabilities[name]; !ok || !(math.Abs(d.Probabilities[i]-wanted) <= tolerance) {
			return fmt.Sprintf("%q has the probability %.4f, and not %.4f", name, d.Probabilities[i], wanted)
		}
	}
	if d.Holdout != o.Holdout || math.Abs(d.HoldoutProbability-o.HoldoutProbability) > tolerance {
		return "the holdout differs"
	}
	if called := fmt.Sprintf("%q", d.Called); called != fmt.Sprintf("%q", o.Called) {
		return fmt.Sprintf("the calls are %s, and not %q", called, o.Called)
	}
	return ""
}
