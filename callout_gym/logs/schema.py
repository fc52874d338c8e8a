"""The columns of a log, and the words and codes of its `status` column."""

import enum

from callout_gym.core import Columns


class Status(enum.IntEnum):
    """What became of one bidder in one auction."""

    BID = 0
    BELOW_FLOOR = 1
    NO_BID = 2
    TIMEOUT = 3
    NOT_CALLED = 4


UNSEGMENTED = ("all",)  # the segment names of a log that states none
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
    "call_probability": ("call_prob", "propensity"),
    "holdout": (),
    "holdout_probability": (),
    "called_today": (),
    "shaped": (),
    "shaped_probability": (),
    "shaper_id": (),
    "auction_type": (),
    "clearing_price": ("clear_price", "paid_price", "price_paid", "settlement_price", "win_price"),
}
REQUIRED = ("auction_id", "bidder", "bid")
# The role of a column that the user named is one of these, and then its name.
SEGMENT_BY = "segment by "
FEATURE = "feature "
BIDS_OF = "bids of "

COLUMNS = Columns(
    ALIASES, REQUIRED, can_choose=True, joinable=["auction_id"], dispensable=["clearing_price"]
)

MAX_BIDDERS = 10_000
MAX_SEGMENTS = 10_000
MAX_CALLS = 100_000  # ad units × bidders in one request

# Two more values of a row's status while it is read. A rejected bid ends as `Status.NO_BID`, but
# unlike a real no-bid it does not show that the log has a row for every call.
REJECTED = 5
NO_STATUS = 254
STATUS_NAMES = {status.name.lower(): int(status) for status in Status} | {"rejected": REJECTED}

# Without case or punctuation, so that `No Bid` and `noBid` are found too.
_WORDS = {
    Status.BID: ("bid", "won", "win", "winner", "lost", "outbid", "rendered", "targetingset"),
    Status.BELOW_FLOOR: ("belowfloor", "belowreserve"),
    Status.NO_BID: ("nobid", "error"),
    Status.TIMEOUT: ("timeout", "timedout"),
    Status.NOT_CALLED: ("notcalled", "uncalled", "throttled"),
    REJECTED: ("rejected", "bidrejected"),
}
# OpenRTB's seat-non-bid codes: below 100 are no-bids, 1xx errors, 2xx blocked requests and 3xx
# rejected bids. From `FIRST_VENDOR_CODE` on, each vendor has its own.
FIRST_VENDOR_CODE = 500
_CODES = {
    **dict.fromkeys(range(200), Status.NO_BID),
    **dict.fromkeys(range(200, 300), Status.NOT_CALLED),
    **dict.fromkeys(range(300, 400), REJECTED),
    101: Status.TIMEOUT,
    301: Status.BELOW_FLOOR,
    304: Status.BELOW_FLOOR,
}
STATUSES = {
    **{word: int(status) for status, words in _WORDS.items() for word in words},
    **{str(code): int(status) for code, status in _CODES.items()},
}

FLAGS = {
    **dict.fromkeys(("0", "false", "f", "no", "n"), 0),
    **dict.fromkeys(("1", "true", "t", "yes", "y"), 1),
}
AUCTION_TYPES = {
    **dict.fromkeys(("1", "first", "firstprice", "1stprice"), "first_price"),
    **dict.fromkeys(("2", "second", "secondprice", "2ndprice", "secondpriceplus"), "second_price"),
}
