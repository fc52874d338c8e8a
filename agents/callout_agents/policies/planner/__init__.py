"""The planner: beliefs about bids, prices for quotas, and the choice that follows from both."""
