"""What an exchange sees of bidders who react: their recent activity beside their long-run one."""

from callout_gym.core import Floats, Floats32, Ints, inlined

# The rows of a lane's sums, in the order of `core.bidding.ACTIVITY`.
_CALLS, _BIDS, _BID_TOTAL, _WINS, _SPEND = range(5)
_RECENT, _OVERALL = range(2)
_DECAY = 0.5 ** (1 / 100)  # a slot counts half after 100 more
_NEGLIGIBLE = 1e-30  # smaller sums become 0, as subnormal numbers are very slow


@inlined
def record_activity(sums: Floats, called: Ints, bids: Floats, winner: int, price: float) -> None:
    """Add one slot to a lane's sums, [recent and overall, 5, bidders]."""
    recent = sums[_RECENT].flat
    for index in range(sums[_RECENT].size):
        recent[index] = recent[index] * _DECAY if recent[index] > _NEGLIGIBLE else 0.0
    for span in range(len(sums)):
        for bidder in called:
            sums[span, _CALLS, bidder] += 1.0
            sums[span, _BIDS, bidder] += bids[bidder] > 0
            sums[span, _BID_TOTAL, bidder] += bids[bidder]
        if winner >= 0:
            sums[span, _WINS, winner] += 1.0
            sums[span, _SPEND, winner] += price


@inlined
def write_activity(sums: Floats, slots_run: int, obs: Floats32) -> None:
    """Write the ten blocks of `ACTIVITY_FEATURES`. A mean of nothing is 0."""
    spans, rows, n = sums.shape  # loops of a constant length are unrolled, and slow to compile
    slots = float(max(slots_run, 1))
    for span in range(spans):
        per_slot = 1 / slots if span == _OVERALL else (1 - _DECAY) / (1 - _DECAY**slots)
        for row in range(rows):
            total = sums[span, row]
            out = obs[(rows * span + row) * n :]
            if row in (_BIDS, _BID_TOTAL):  # bids for each call, and their total for each bid
                count = sums[span, row - 1]
                for bidder in range(n):
                    out[bidder] = total[bidder] / count[bidder] if count[bidder] > 0 else 0.0
            else:
                for bidder in range(n):
                    out[bidder] = total[bidder] * per_slot
