"""The shaper: calls chosen from features, its stored form, and serving it."""
