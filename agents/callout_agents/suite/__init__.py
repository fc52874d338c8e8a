"""Standard experiments."""
