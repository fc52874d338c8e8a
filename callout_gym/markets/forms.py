"""Markets from their JSON forms, and the features that they turn out to have."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from callout_gym.core import CalloutError, one_of, shown
from callout_gym.markets.base import Episode, Market, block_size
from callout_gym.markets.contextual import ContextualMarket
from callout_gym.markets.features import checked_features, checked_levels
from callout_gym.markets.lognormal import LogNormalMarket
from callout_gym.markets.replay import ReplayMarket
from callout_gym.markets.segmented import SegmentedMarket

_KINDS: dict[str, Any] = {
    market.kind: market
    for market in (LogNormalMarket, SegmentedMarket, ContextualMarket, ReplayMarket)
}


class MarketForm(dict[str, Any]):
    """A market's JSON form, which within this process also holds on to the market itself.

    So a spec can be written as JSON, while `gym.make(env.spec)` reads no log again, and works for
    a market that has no full form.
    """

    market: Market | None = None

    @classmethod
    def from_market(cls, market: Market) -> "MarketForm":
        custom = {"kind": "custom", "class": type(market).__qualname__}
        form = cls(market.to_json() if type(market) in _KINDS.values() else custom)
        form.market = market
        return form


def as_market(given: object) -> Market:
    """The market that a `market` keyword means: an object, its JSON form, or None."""
    if (
        isinstance(given, MarketForm)
        and given.market
        and given == MarketForm.from_market(given.market)
    ):
        return given.market
    if given is None:
        return SegmentedMarket()
    if isinstance(given, Market):
        return given
    if not isinstance(given, Mapping):
        raise CalloutError(
            "market must be a Market, such as SegmentedMarket() or ReplayMarket(log), or a dict "
            f'such as {{"kind": "segmented"}}, not {shown(given)}.'
        )
    keywords = dict(given)
    kind = keywords.pop("kind", None) or _kind_with_fields(set(keywords))
    if kind == "custom":
        raise CalloutError(
            f"The market {shown(given.get('class'))} is a class of your own, which JSON cannot "
            "hold. Pass the object again, as in gym.make(spec, market=...) or "
            "dataset.recover_environment(market=...)."
        )
    kind = one_of("market kind", kind, _KINDS)
    if kind == ReplayMarket.kind:
        keywords["log"] = _read(keywords.get("log"))
    market: Market = _KINDS[kind](**keywords)
    return market


class FeatureNames(NamedTuple):
    """The fields of `Settings` that describe a market's features."""

    feature_names: tuple[str, ...]
    bidder_feature_names: tuple[str, ...]
    feature_levels: Mapping[str, tuple[str, ...]]


def feature_names(market: Market, horizon: int) -> FeatureNames:
    """Find a market's features. It need not declare them: its first block of slots shows them."""
    none = FeatureNames((), (), {})
    if type(market) in (LogNormalMarket, SegmentedMarket):
        return none
    if type(market) is ReplayMarket:
        log = market.log
        return FeatureNames(tuple(log.features), tuple(log.bidder_features), {**log.feature_levels})
    owner = type(market).__name__
    n = market.n_bidders
    count = min(block_size(n), horizon)
    try:
        slots = Episode(market, 0).slots(0, count)
        given = slots.features, slots.bidder_features
    except Exception:  # `reset` meets the same error, and is where a user's program expects it
        return none
    if given[0] is None and given[1] is None:
        return none
    levels = checked_levels(owner, market.feature_levels)
    of_request = tuple(checked_features(owner, given[0], (count,), levels))
    of_bidders = tuple(checked_features(owner, given[1], (count, n), levels))
    for name in levels:
        one_of(f"feature in {owner}'s feature_levels,", name, of_request + of_bidders)
    return FeatureNames(of_request, of_bidders, levels)


def _kind_with_fields(names: set[str]) -> str | None:
    """Gymnasium writes a market object that it meets in a spec as its fields, without `kind`."""
    for market in (LogNormalMarket, SegmentedMarket):
        if names == {field.name for field in dataclasses.fields(market)}:
            return market.kind
    return None


def _read(source: Any) -> Any:
    """A log from a path, or from a dict of `path` and the keywords of `read_log`."""
    from callout_gym.reading import read_log

    if source is None:
        raise CalloutError(
            'A replay market needs a log, as in {"kind": "replay", "log": "a.csv"}. The JSON form '
            "holds none for a log that was not read from files, so pass such a market as an object."
        )
    if isinstance(source, Mapping):
        options = dict(source)
        return read_log(options.pop("path", None), **options)
    return source if hasattr(source, "n_slots") else read_log(source)
