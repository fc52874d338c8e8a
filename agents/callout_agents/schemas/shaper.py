"""The JSON files of a shaper's folder, in formats 1 and 2."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

LOG_LIMIT = 200.0  # a log-price this far from 0 means "always" or "never"

_Probability = Annotated[float, Meta(ge=0, le=1)]
_Count = Annotated[int, Meta(ge=0)]
_Second = Annotated[int, Meta(ge=-(10**10), le=10**10)]
_Effect = Annotated[float, Meta(gt=-1e3, lt=1e3)]


class LogColumns(Struct, frozen=True):
    """How the log that a shaper learned from names things."""

    features: tuple[str, ...]
    bidder_features: tuple[str, ...]  # those of `features` that differ within an auction
    segment_by: tuple[str, ...]  # what makes a segment, if that is not a column of its own
    renamed: dict[str, str]  # the user's names for ours, as `read_log` takes them
    price_scale: Annotated[float, Meta(gt=0)]  # what a floor in those columns is multiplied by
    stand_ins: tuple[str, ...] = ()  # features that were partly read from a field of another name
    unit_features: tuple[str, ...] = ()  # those that differ between the ad units of a request


class Quotas(Struct, frozen=True):
    """The most calls that bidders may get. Serving enforces them."""

    calls: dict[str, _Count]  # by bidder, per window of the real traffic
    window: Annotated[int, Meta(ge=1)] | str  # a count of auctions, or a duration


class BidderPricing(Struct):
    """One bidder's entry in a `Pricing`."""

    name: str
    log_price: Annotated[float, Meta(ge=-LOG_LIMIT, le=LOG_LIMIT)]
    cost: Annotated[float, Meta(ge=1e-12, le=1e12)]
    floor: _Probability
    holdout_floor: _Probability = 1.0
    weight: Annotated[float, Meta(ge=0, le=1e6)] | None = None


class Overlap(Struct, frozen=True):
    """The part of one bidder's demand that another duplicates. Both are places in `bidders`."""

    bidder: _Count
    rival: _Count
    share: _Probability


class Terms(Struct, frozen=True):
    """What the exchange keeps of each bidder's spend, and pays to call it. Either may be empty."""

    take_rates: dict[str, _Probability]
    costs_per_million: dict[str, Annotated[float, Meta(ge=0, le=1e30)]]


class Recipe(Struct, frozen=True):
    """What `fit` was asked for, so that the next fit can ask the same."""

    aim: dict[Literal["keep", "cut", "share", "call_cost"], float]
    objective: Literal["gross", "net"] = "gross"
    holdout: _Probability | None = None
    floor: _Probability | None = None
    max_rise: Annotated[float, Meta(ge=0)] | None = None
    always_call: tuple[str, ...] = ()
    min_share: dict[str, _Probability] = {}
    terms: Terms | None = None


class FilterSettings(Struct):
    """What only a filter has."""

    exploration: _Probability


class ShaperFile(Struct, kw_only=True):
    """`shaper.json`. Files of format 1 may lack the fields that have a default."""

    format_version: int
    id: str | None = None
    auction: Literal["first_price", "second_price"]
    filter: FilterSettings | None = None
    holdout: _Probability
    key: str
    learned: tuple[_Second, _Second] | None
    log_auctions: _Count | None = None
    columns: LogColumns
    quotas: Quotas | None
    bidders: list[BidderPricing]
    overlaps: tuple[Overlap, ...] = ()
    counts_rivals: bool = True
    recipe: Recipe | None = None
    sha256: dict[str, str]  # of each file of the model


class FeatureLevels(Struct):
    """A feature's levels: texts for a category, and rising values for a number."""

    name: str
    kind: Literal["category", "whole", "binned"]
    texts: tuple[str, ...]
    values: tuple[Annotated[float, Meta(gt=-1e308, lt=1e308)], ...]


class EffectsFile(Struct):
    """`effects.json`."""

    features: list[FeatureLevels]
    chance: list[_Effect]
    size: list[_Effect]
    log_sds: list[Annotated[float, Meta(gt=0, lt=1e3)]]
    common_sd: Annotated[float, Meta(ge=0, le=30)]
    least_log_bid: Annotated[float, Meta(ge=-1e3, le=1e3)]


class TrafficFile(Struct):
    """`traffic.json`. A column has a value for each row, or for each auction if its rows agree."""

    min_shares: dict[str, _Probability]
    most_shares: dict[str, _Probability]
    sizes: list[int]
    reserves: list[float]
    bidders: list[int]
    levels: list[list[float]]
    numbers: list[list[float]]
    # Empty where each auction is a request, each row a call, and no call has to be made.
    units: list[int] = []  # of each request
    calls: list[int] = []  # each row's, numbered
    shares: list[float] = []  # the calls that each row stands for
    must_call: list[int] = []  # the rows
