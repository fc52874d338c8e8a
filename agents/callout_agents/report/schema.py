"""The form of `summary.json`, as types and as a check on a file that may have been edited.

The rows of a table are plain mappings, since reports compose their keys, as in `name + "_low"`.
Their columns are given in `Annotated`. Only what every file of format 1 has may be required here.
"""

from collections.abc import Mapping
from typing import (
    Annotated,
    Any,
    NotRequired,
    TypedDict,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

from callout_gym.toolkit import shown

Row = Mapping[str, Any]

_NUMBER = int | float
_OPTIONAL: tuple[object, ...] = (NotRequired,)  # what earlier releases did not store


def _columns(numbers: str = "", estimates: str = "", /, **others: object) -> dict[str, object]:
    """Describe a row: numbers that may be null, those that also have an interval, and others."""
    ends = [name + end for name in estimates.split() for end in ("", "_low", "_high")]
    return dict.fromkeys([*numbers.split(), *ends], _NUMBER | None) | others


_CELL = _columns(policy=str, share=_NUMBER)
_VERDICT = _CELL | _columns(
    "calls_saved limit_spent filled_share participation",
    "revenue welfare gain_on_rqt gain_on_gra welfare_gain vs_rqt vs_gra welfare_vs_rqt "
    "revenue_kept discounted_revenue discounted_vs_rqt",
    verdict=str, reason=str, calls=_NUMBER, revenue=_NUMBER, welfare=_NUMBER,
)  # fmt: skip
_SETTINGS = _columns(
    "half_life cut cut_share discount",
    **dict.fromkeys(("window", "bidder_quota", "slot_quota", "total_quota", "retention"), object),
    market={"kind": str}, n_bidders=int, horizon=int, auction=str, feedback=str, limit=str,
    always_call=list[str], shares=list[float], seeds=list[int],
)  # fmt: skip
_REFERENCE = _CELL | _columns("calls", "revenue")
_SCORE = _columns("", "score vs_rqt", policy=str, score=_NUMBER)
_SAVING = _columns("target share calls_saved", "revenue_kept", policy=str)
_TIMELINE = _CELL | _columns(revenue_per_slot=list[float], participation=list | None)
_GAME = _columns("share outside_option min_discount", keeps_bidders=list[str], reading=str)
_LOSERS = _CELL | _columns("seed mean_count", against=str, bidders=list[str])
_REACHED = _columns("", "reached gap_closed", policy=str)
_SCENARIO = _CELL | _columns("revenue_kept calibration_error", bidding=str)
_YARDSTICK = _columns("share", "revenue vs_rqt", yardstick=str, policies=[_REACHED])


class Intervals(TypedDict):
    """What the intervals rest on: so many `samples`, whose `unit` is "seeds" or "blocks"."""

    level: float
    unit: str
    samples: int


class Summary(TypedDict):
    """`Results.summary`. The tables are described under the properties of `Results`."""

    format_version: int
    callout_gym_version: str | None
    command: str | None  # that repeats the run
    settings: Annotated[Row, _SETTINGS]
    intervals: Intervals
    warnings: list[str]
    failures: Annotated[list[Row], [{"policy": str, "error": str}]]
    policies: dict[str, str | None]  # from each label to its built-in name
    policy_arguments: dict[str, str | None]  # from each label to the text that it was given as
    reference: Annotated[Row, _REFERENCE]  # today's calls
    verdicts: Annotated[list[Row], [_VERDICT]]
    scores: Annotated[list[Row], [_SCORE]]
    savings: Annotated[list[Row], [_SAVING]]
    long_term: Annotated[list[Row], [_GAME]]
    losers: Annotated[list[Row], [_LOSERS]]
    yardsticks: Annotated[list[Row], [_YARDSTICK]]
    filling: Annotated[Row | None, dict | None]  # how much rests on imputed bids
    period_ends: list[int]
    timeline: Annotated[list[Row], [_TIMELINE]]
    bidder_effects: Annotated[list[Row], [_CELL | {"percentiles": list[float]}]]
    scenarios: NotRequired[Annotated[list[Row], [_SCENARIO]]]  # if bidders react, on a log


def check_form(value: Any, form: Any = Summary, where: str = "summary") -> None:
    """Raise `ValueError`, naming the place, unless `value` has the keys and types of `form`."""
    origin, arguments = get_origin(form), get_args(form)
    if is_typeddict(form):
        check_form(value, get_type_hints(form, include_extras=True), where)
    elif origin in _OPTIONAL:
        check_form(value, arguments[0], where)
    elif origin is Annotated:
        check_form(value, arguments[1], where)
    elif origin is dict or isinstance(form, dict):
        check_form(value, dict, where)
        for key, part in (dict.fromkeys(value, arguments[1]) if origin else form).items():
            if key in value:
                check_form(value[key], part, f"{where}.{key}")
            elif get_origin(part) not in _OPTIONAL:
                raise ValueError(f"{where} has no {key!r}")
    elif origin is list or isinstance(form, list):
        check_form(value, list, where)
        for index, item in enumerate(value):
            check_form(item, (arguments or form)[0], f"{where}[{index}]")
    elif not isinstance(value, _NUMBER if form is float else form):
        raise ValueError(f"{where} cannot be {shown(value)}")
