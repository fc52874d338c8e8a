"""Markets from their JSON forms."""

from collections.abc import Mapping
from typing import Any

from callout_gym.core.errors import CalloutError, one_of, shown
from callout_gym.markets.base import Market
from callout_gym.markets.contextual import ContextualMarket
from callout_gym.markets.lognormal import LogNormalMarket
from callout_gym.markets.replay import ReplayMarket
from callout_gym.markets.segmented import SegmentedMarket

_KINDS: dict[str, Any] = {
    market.kind: market
    for market in (LogNormalMarket, SegmentedMarket, ContextualMarket, ReplayMarket)
}


def as_market(given: object) -> Market:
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
    kind = one_of("market kind", keywords.pop("kind", None), _KINDS)
    if kind == ReplayMarket.kind:
        keywords["log"] = _read(keywords.get("log"))
    market: Market = _KINDS[kind](**keywords)
    return market


def _read(source: Any) -> Any:
    """A log from a path, or from a dict of `path` and the keywords of `read_log`."""
    from callout_gym.logs.reading import read_log

    if source is None:
        raise CalloutError('A replay market needs a log, as in {"kind": "replay", "log": "a.csv"}.')
    if isinstance(source, Mapping):
        options = dict(source)
        return read_log(options.pop("path", None), **options)
    return source if hasattr(source, "n_slots") else read_log(source)
