"""A shaper in an environment: a saved one, and one that learns as it goes."""
