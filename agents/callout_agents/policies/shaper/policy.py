"""A saved shaper as a policy."""

from collections.abc import Iterator

import numpy as np

from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, SEGMENT, UNSEEN
from callout_agents.policies.base import Seed
from callout_agents.policies.shaper.value_pacing import ValuePacedPolicy
from callout_agents.policies.slot_features import SlotEncoder, column_names, slot_columns
from callout_agents.schemas import LOG_LIMIT
from callout_agents.serving import ShaperModel, read_model
from callout_gym import CalloutError, Settings
from callout_gym.core import Array, Floats32, Info, PathLike, keyword, listed

# Added to the slot, for coins that are not those of `rqt`, which may have made the log.
_CALL_DRAWS = 2**61
_HOLDOUT_DRAWS = 2**62


class ShaperPolicy(ValuePacedPolicy):
    """Tosses the shaper's coins, its holdout's among them. It does not learn.

    Where a limit cannot afford all of those calls, it drops the least valuable. It never adds any.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, *, path: PathLike) -> None:
        super().__init__(settings, seed)
        self._model = model = read_model(path)
        encoding = model.bid_model.encoding
        columns = _columns(model, self.settings)
        bidders = encoding.indices(self.settings.bidder_names)
        if np.all(bidders == UNSEEN):
            raise CalloutError(
                f"The shaper knows none of this market's bidders. It has "
                f"{listed(encoding.bidder_names)}, and the market has "
                f"{listed(self.settings.bidder_names)}. Fit it on a log of this market."
            )
        self._encoder = SlotEncoder(encoding, self.settings, columns, bidders)
        self.warnings = tuple(_warnings(model, self.settings))

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        rows = self._encoder.encode(slot_columns(info, self.settings))
        values = self._model.log_values(rows)
        probabilities = self._model.pricing.probabilities(values, rows).reshape(action.shape)
        self.last_holdout = self.coins(slots + _HOLDOUT_DRAWS)[:, 0] < self._model.holdout
        wanted = (self.coins(slots + _CALL_DRAWS) < probabilities) | self.last_holdout[
            :, np.newaxis
        ]
        scores = values.reshape(action.shape) + LOG_LIMIT
        self.pace(obs, slots, np.where(wanted, scores, -1.0), action)
        if (action < wanted).any():  # a limit has overruled the coins, and so the chances
            probabilities[:] = np.nan
            self.last_holdout[:] = False
        self.last_probabilities = probabilities


def _columns(model: ShaperModel, settings: Settings) -> list[int]:
    """Find each of the shaper's features among the market's, or refuse the market."""
    names = column_names(settings)
    places = {name.casefold(): place for place, name in enumerate(names)}
    places |= {name: place for place, name in enumerate(names)}
    if SEGMENT not in names[2:] and settings.n_segments == 1:
        del places[SEGMENT]
    places.setdefault(model.columns.renamed.get(RESERVE, RESERVE), 0)
    wanted = [feature.name for feature in model.bid_model.encoding.features]
    found = [places.get(name, places.get(name.casefold(), -1)) for name in wanted]
    pairs = zip(wanted, found, strict=True)
    if absent := [name for name, place in pairs if place < 0 and name != MUST_CALL]:
        today = [CALLED_TODAY] if model.bid_model.encoding.reads_today else []
        reading = keyword("features", [*model.columns.features, *today])
        if absent == [SEGMENT] and SEGMENT not in model.columns.features:
            reading = keyword("segment_by", list(model.columns.segment_by or [SEGMENT]))
        raise CalloutError(
            f"The shaper reads {listed(absent, 20)}, which this market does not give. If the "
            f"market is a log, read it with {reading}."
        )
    return found


def _warnings(model: ShaperModel, settings: Settings) -> Iterator[str]:
    encoding = model.bid_model.encoding
    if unseen := [name for name in settings.bidder_names if encoding.index_of(name) == UNSEEN]:
        yield f"The shaper always calls the bidders that it has never seen: {listed(unseen)}."
    if model.auction != settings.auction:
        yield (
            f"The shaper was fitted for {model.auction}, but this auction is {settings.auction}. "
            f"Give {keyword('auction', model.auction)}, or fit it again."
        )
    if model.is_filter:
        yield "The shaper is a filter, and takes every bidder here for one of today's calls."
    if model.quotas is not None and settings.bidder_quota is None:
        yield "The shaper's own quotas are not enforced here. Give them as the market's quotas."
