"""All that needs Stable-Baselines3 and torch."""
