"""The columns of a log, and the words and codes of its `status` column."""

from callout_gym.io.columns import Columns
from callout_gym.logs.bid_log import Status

ALIASES = {
    "auction_id": ("auction", "request_id"),
    "ad_unit": ("ad_unit_code", "imp_id"),
    "timestamp": ("time", "ts", "date", "datetime"),
    "segment": (),
    "bidder": ("bidder_code", "dsp", "buyer", "seat"),
    "bid": ("cpm", "price", "bid_price"),
    "currency": ("cur",),
    "reserve": ("floor", "bid_floor", "floor_price", "reserve_price"),
    "reserve_currency": ("bid_floor_cur", "floor_currency"),
    "status": (),
}
REQUIRED = ("auction_id", "bidder", "bid")
# The role of a column that the user named to segment by is this, and then its name.
SEGMENT_BY = "segment by "

COLUMNS = Columns(ALIASES, REQUIRED, can_choose=True)

MAX_BIDDERS = 10_000
MAX_SEGMENTS = 10_000

# Without case or punctuation, so that `No Bid` and `noBid` are found too.
_WORDS = {
    Status.BID: ("bid", "won", "win", "lost", "rendered", "targetingset"),
    Status.BELOW_FLOOR: ("belowfloor", "belowreserve"),
    Status.NO_BID: ("nobid", "error", "rejected", "bidrejected"),
    Status.TIMEOUT: ("timeout", "timedout"),
    Status.NOT_CALLED: ("notcalled", "uncalled", "throttled"),
}
# OpenRTB's seat-non-bid codes: 1xx are errors, 2xx blocked requests and 3xx rejected bids.
# 200 is left out, so that a column of HTTP statuses is refused and not read as "never called".
_CODES = {
    **dict.fromkeys((0, *range(100, 200), *range(300, 400)), Status.NO_BID),
    **dict.fromkeys(range(201, 300), Status.NOT_CALLED),
    101: Status.TIMEOUT,
    301: Status.BELOW_FLOOR,
    304: Status.BELOW_FLOOR,
}
STATUSES = {
    **{word: status for status, words in _WORDS.items() for word in words},
    **{str(code): status for code, status in _CODES.items()},
}
