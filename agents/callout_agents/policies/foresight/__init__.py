"""`foresight`: a trained network that steers the planner once an epoch. It acts without torch."""
