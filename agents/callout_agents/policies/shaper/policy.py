"""A saved shaper as a policy."""

from collections.abc import Iterator

import numpy as np

from callout_agents.models.encoding import CALLED_TODAY, RESERVE, SEGMENT, UNSEEN
from callout_agents.policies.base import Seed
from callout_agents.policies.shaper.pricing import LOG_LIMIT
from callout_agents.policies.shaper.slot_features import SlotEncoder, column_names, slot_columns
from callout_agents.policies.shaper.storage import ShaperParts, read_parts
from callout_agents.policies.shaper.value_pacing import ValuePacedPolicy
from callout_gym import CalloutError, Settings
from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.toolkit import PathLike, keyword, listed

# Added to the slot, for coins that are not those of `rqt`, which may have made the log.
_CALL_COINS, _HOLDOUT_COINS = 2**61, 2**62


class ShaperPolicy(ValuePacedPolicy):
    """Tosses the shaper's coins, its holdout's among them. It does not learn.

    Where a limit cannot afford all of those calls, it drops the least valuable. It never adds any.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, *, path: PathLike) -> None:
        super().__init__(settings, seed)
        self._parts = parts = read_parts(path)
        encoding, columns = parts.model.encoding, _columns(parts, self.settings)
        bidders = encoding.indices(self.settings.bidder_names)
        if np.all(bidders == UNSEEN):
            raise CalloutError(
                f"The shaper knows none of this market's bidders. It has "
                f"{listed(encoding.bidder_names)}, and the market has "
                f"{listed(self.settings.bidder_names)}. Fit it on a log of this market."
            )
        self._encoder = SlotEncoder(encoding, self.settings, columns, bidders)
        self.warnings = tuple(_warnings(parts, self.settings))

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        rows = self._encoder.encode(slot_columns(info, self.settings))
        values = self._parts.log_values(rows)
        chances = self._parts.pricing.probabilities(values, rows.bidders).reshape(action.shape)
        self.last_holdout = self.coins(slots + _HOLDOUT_COINS)[:, 0] < self._parts.holdout
        wanted = (self.coins(slots + _CALL_COINS) < chances) | self.last_holdout[:, np.newaxis]
        scores = values.reshape(action.shape) + LOG_LIMIT
        self.pace(obs, slots, np.where(wanted, scores, -1.0), action)
        if (action < wanted).any():  # a limit has overruled the coins, and so the chances
            chances[:], self.last_holdout[:] = np.nan, False
        self.last_probabilities = chances


def _columns(parts: ShaperParts, settings: Settings) -> list[int]:
    """Find each of the shaper's features among the market's, or refuse the market."""
    names = column_names(settings)
    places = {name.casefold(): place for place, name in enumerate(names)}
    places |= {name: place for place, name in enumerate(names)}
    if SEGMENT not in names[2:] and settings.n_segments == 1:
        del places[SEGMENT]
    places.setdefault(parts.columns.renamed.get(RESERVE, RESERVE), 0)
    wanted = [feature.name for feature in parts.model.encoding.features]
    found = [places.get(name, places.get(name.casefold(), -1)) for name in wanted]
    if absent := [name for name, place in zip(wanted, found, strict=True) if place < 0]:
        today = [CALLED_TODAY] * parts.model.encoding.reads_today
        reading = keyword("features", [*parts.columns.features, *today])
        if absent == [SEGMENT] and SEGMENT not in parts.columns.features:
            reading = keyword("segment_by", list(parts.columns.segment_by or [SEGMENT]))
        raise CalloutError(
            f"The shaper reads {listed(absent, 20)}, which this market does not give. If the "
            f"market is a log, read it with {reading}."
        )
    return found


def _warnings(parts: ShaperParts, settings: Settings) -> Iterator[str]:
    encoding = parts.model.encoding
    if unseen := [name for name in settings.bidder_names if encoding.index_of(name) == UNSEEN]:
        yield f"The shaper always calls the bidders that it has never seen: {listed(unseen)}."
    if parts.auction != settings.auction:
        yield (
            f"The shaper was fitted for {parts.auction}, but this auction is {settings.auction}. "
            f"Give {keyword('auction', parts.auction)}, or fit it again."
        )
    if parts.is_filter:
        yield "The shaper is a filter, and takes every bidder here for one of today's calls."
    if parts.quotas is not None and settings.bidder_quota is None:
        yield "The shaper's own quotas are not enforced here. Give them as the market's quotas."
