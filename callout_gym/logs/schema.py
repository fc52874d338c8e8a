"""The columns of a log, and the words and codes of its `status` column."""

import enum
import re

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
    "loss_reason": ("loss_code", "loss_reason_code", "rejection_reason", "bid_rejection_reason"),
    "call_probability": ("call_prob", "propensity"),
    "holdout": (),
    "holdout_probability": (),
    "holdout_call_probability": (),
    "must_call": (),
    "weight": ("sample_weight", "sampling_weight"),
    "called_today": (),
    "shaped": (),
    "shaped_probability": (),
    "shaper_id": (),
    "auction_type": (),
    "clearing_price": ("clear_price", "paid_price", "price_paid", "settlement_price", "win_price"),
    "outcome": (),
    "deal_price": ("fixed_price", "fixed_cpm", "deal_cpm"),
    "deal_floor": ("deal_bid_floor", "deal_floor_price"),
    "qty": ("qty_multiplier", "imp_qty_multiplier", "impression_multiplier"),
    "maxseq": ("poddur",),
}
REQUIRED = ("auction_id", "bidder", "bid")
# The optional columns that differ by bidder.
ROW_FLAGS = ("called_today", "must_call")
ROW_NUMBERS = ("call_probability", "holdout_call_probability", "weight", *ROW_FLAGS)
# The role of a column that the user named is one of these, and then its name.
SEGMENT_BY = "segment by "
FEATURE = "feature "
BIDS_OF = "bids of "

# A bidder's settings, a deal's terms and Prebid's timings have fields named like ours.
_NOT_A_SETTING = r"(?i)(?!.*(param|config|setting|deal|metric|orig))"
_FLOOR = r"(?:floor|reserve|min(?:imum)?[\W_]?(?:bid|cpm|price))"
_ABOUT_A_FLOOR = (
    r"cur|rule(?![\W_]?value)|provider|model|source|type|enforce|skip|status|flag|signal|location|version|schema"
    r"|below|under|above|reject|reserved|rate|enabled|(?:^|[\W_])(?:is|has)|(?<!b)id$"
)
_PATTERNS = {
    "currency": rf"{_NOT_A_SETTING}(?!.*(floor|reserve))(\w+\.)*\w*(bid|price|cpm|response)"
    r"\.cur(rency(_?code)?)?",
    "reserve": rf"{_NOT_A_SETTING}(\w+\.)*((bid|hard|cpm|price|imp)[ _]?)*floor"
    r"[ _]?(value|price|cpm|amount)?",
    "reserve_currency": rf"{_NOT_A_SETTING}(\w+\.)*(bid_?)?floor[._]?cur(rency)?",
    "loss_reason": r"(?i)auction[\W_]?loss|(bid[\W_]?)?(loss|lose|reject|filter)(ed|ion)?"
    r"[\W_]?(reason|code)([\W_]?id)?",
    "outcome": r"(?i)(bids?|auction|response)[\W_]?(status|outcome|result)|result|disposition"
    r"|((is|was|bid)[\W_]?)?(blocked|rejected|filtered)",
}
_GUESSES = {
    "auction_id": r"(?i).*(auction|req(uest)?|transaction|opportunity)[\W_]?(id|uuid|key|number)",
    "bidder": r"(?i)(?!.*(count|price|cpm|request|param))"
    r".*(bidder|dsp|buyer|partner|seat|demand|ssp|network|adapter).*",
    "bid": rf"{_NOT_A_SETTING}(?!.*({_FLOOR}|win|clear|paid|cur|bucket))"
    r".*(price|cpm|amount|bid[\W_]?(value|usd|micros)|\.bid).*",
    "reserve": rf"{_NOT_A_SETTING}(?!.*({_ABOUT_A_FLOOR})).*{_FLOOR}.*",
}
COLUMNS = Columns(
    ALIASES,
    REQUIRED,
    can_choose=True,
    joinable=["auction_id"],
    dispensable=["clearing_price"],
    any_will_do=["outcome", "deal_price", "deal_floor", "qty", "maxseq"],
    patterns={role: re.compile(pattern) for role, pattern in _PATTERNS.items()},
    guesses={role: re.compile(pattern) for role, pattern in _GUESSES.items()},
    terms=["reserve"],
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
# OpenRTB's loss reason codes. A bid that was only outbid could have won, and the others could not.
LOSS_CODES = {
    **dict.fromkeys(map(str, range(FIRST_VENDOR_CODE)), REJECTED),
    **dict.fromkeys(("0", "102"), int(Status.BID)),
    **dict.fromkeys(("100", "101"), int(Status.BELOW_FLOOR)),
}

FLAGS = {
    **dict.fromkeys(("0", "false", "f", "no", "n"), 0),
    **dict.fromkeys(("1", "true", "t", "yes", "y"), 1),
}
AUCTION_TYPES = {
    **dict.fromkeys(("1", "first", "firstprice", "1stprice"), "first_price"),
    **dict.fromkeys(("2", "second", "secondprice", "2ndprice", "secondpriceplus"), "second_price"),
}
