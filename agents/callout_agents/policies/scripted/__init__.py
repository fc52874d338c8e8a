"""The baselines, the paper's heuristics, and the thresholds and pacing that they share."""
