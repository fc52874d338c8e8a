"""The steps of `estimate`."""
