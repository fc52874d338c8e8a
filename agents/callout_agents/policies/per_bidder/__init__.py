"""The policy in which one network values each call, and the limits go to the best."""
