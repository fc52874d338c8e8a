"""Where each value lies in the observation and in the engine's arrays."""

METRICS = ("bar", "win", "spd", "rnk", "bid", "rvc", "sha")
BIDDER_FEATURES = (*METRICS, "uncertainty", "sha_overall", "quota_left")
SLOT_FEATURES = ("reserve", "window_left", "episode_left", "calls_left", "segment_share")

BAR, WIN, SPD, RNK, BID, RVC, SHA, UNCERTAINTY, SHA_OVERALL, QUOTA_LEFT = range(10)
RESERVE, WINDOW_LEFT, EPISODE_LEFT, CALLS_LEFT, SEGMENT_SHARE = range(5)

N_METRICS = len(METRICS)
N_BIDDER_FEATURES = len(BIDDER_FEATURES)
N_SLOT_FEATURES = len(SLOT_FEATURES)

# Prices above this are refused, so that sums of them still fit the float32 observation.
MAX_PRICE = 1e30
# The observation holds no feature of a market beyond this size; `info` has it exactly.
MAX_FEATURE = 1e30
# Stands for a limit that is not set.
UNLIMITED = 2**62

# The rows of `State.counts` and `State.prices`, which become `info`.
N_COUNTS = 5
N_PRICES = 3
SLOT, SEGMENT, WINNER, CALLS, DENIED = range(5)
NEXT_RESERVE, REVENUE, WELFARE = range(3)

# The forms that a market's feature takes in the observation.
NUMBER, ONE_HOT, BINARY = range(3)

# What a slot does to the quotas before it is offered.
KEEP, REFILL, REFILL_PARTLY = range(3)
