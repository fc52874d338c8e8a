package callout

// These are quicker than math.Max and math.Min, which look for NaN, and than generic ones.

func clamp(x, low, high float64) float64 { return smaller(larger(x, low), high) }

func within(x, low, high float64) bool { return x >= low && x <= high }

func larger(a, b float64) float64 {
	if a > b {
		return a
	}
	return b
}

func smaller(a, b float64) float64 {
	if a < b {
		return a
	}
	return b
}

func larger32(a, b float32) float32 {
	if a > b {
		return a
	}
	return b
}

func smaller32(a, b float32) float32 {
	if a < b {
		return a
	}
	return b
}
