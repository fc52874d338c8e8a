"""`Experiment`: the checked plan of an evaluation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from callout_agents.evaluation.environments import MakeEnv, Wrapped, describe
from callout_agents.evaluation.presets import defaults_for, environment_keywords
from callout_agents.evaluation.shares import (
    LIMITS,
    given_limits,
    max_calls,
    no_quotas,
    quota_for,
    smallest_share,
)
from callout_agents.schemas import Intervals
from callout_agents.stats import Sampling
from callout_gym import CalloutError, Market, ReplayMarket, Settings
from callout_gym.core import one_of, real_number, shown, whole_number
from callout_gym.engine import Windows, contract_needs, windows_of
from callout_gym.engine.configure import configure

_BLOCKS = 20
_PERIODS = 40
_MAX_SEEDS = 100_000


class Lane(NamedTuple):
    """One episode of an experiment."""

    share: float | None  # None is free of every limit, as the reference runs are
    seed: int


@dataclass(frozen=True, eq=False)
class Experiment:
    """A market and its rules, with the shares and seeds at which every policy is played."""

    market: Market
    settings: Settings  # of a single environment, without the limit that shares set
    limit: str
    quotas: dict[float, Any]  # by share
    seeds: tuple[int, ...]
    discount: float
    cut: float | None = None
    cut_share: float | None = None
    notes: tuple[str, ...] = ()
    wrapped: Wrapped | None = None

    @property
    def shares(self) -> tuple[float, ...]:
        """The shares, from the smallest up."""
        return tuple(self.quotas)

    @property
    def is_log(self) -> bool:
        """Whether every seed replays the same slots."""
        return self.market.n_slots is not None

    @property
    def has_welfare(self) -> bool:
        """Whether winners keep anything. In first price they do only where values are known."""
        return self.settings.has_welfare

    @property
    def knows_calls(self) -> bool:
        """Whether the market is a log that says who was called."""
        return self.market.logged_calls(0, 1) is not None

    @cached_property
    def windows(self) -> Windows:
        """Where the quotas' windows begin and end."""
        return windows_of(self.settings.window, self.settings.horizon, self.market.timestamps)

    @cached_property
    def block_ends(self) -> list[int]:
        """The slots that end the blocks of time which serve as samples; on a log, whole windows."""
        return self._periods(_BLOCKS, whole_windows=self.is_log or self.windows.count >= 10)

    @cached_property
    def period_ends(self) -> list[int]:
        """The slots that end the periods of the plots over time."""
        return self._periods(_PERIODS, whole_windows=self.windows.count >= 10)

    @cached_property
    def sampling(self) -> Sampling:
        """What the intervals rest on: seeds, or a log's blocks, as seeds add no market to a log."""
        if self.is_log:
            return Sampling(np.diff(self.block_ends, prepend=0).astype(float), 1.0)
        return Sampling.mean_of(len(self.seeds))

    @property
    def intervals(self) -> Intervals:
        """`sampling`, as summaries describe it."""
        unit = "blocks" if self.is_log else "seeds"
        return {"level": 0.95, "unit": unit, "samples": self.sampling.count}

    @property
    def same_bidders(self) -> bool:
        """Whether a bidder's name means the same bidder under every seed."""
        return self.is_log or self.market.population_seed is not None

    def settings_at(self, share: float) -> Settings:
        """Return the settings of a single environment at `share`."""
        return self.settings_for([Lane(share, 0)])

    def settings_for(self, lanes: Sequence[Lane]) -> Settings:
        """Return the settings of a batch in which each lane has the quota of its share."""
        if lanes[0].share is None:
            return replace(self.settings, num_envs=len(lanes), always_call=(), **no_quotas())
        quotas = [self.quotas[lane.share] for lane in lanes if lane.share is not None]
        quota: Any = quotas[0]
        if len(set(quotas)) > 1:
            quota = tuple((each,) if self.limit == "bidder" else each for each in quotas)
        return replace(self.settings, num_envs=len(lanes), **{f"{self.limit}_quota": quota})

    def allowed_calls(self, share: float) -> int:
        """Count the calls that the limits allow in an episode."""
        return max_calls(self.settings_at(share), self.windows)

    def binds(self, share: float) -> bool:
        """Tell whether the limits allow fewer calls than calling everyone makes."""
        return self.allowed_calls(share) < self.settings.n_bidders * self.settings.horizon

    def _periods(self, maximum: int, whole_windows: bool) -> list[int]:
        """Cut the episode into up to `maximum` nearly equal parts, and return their ends."""
        units = self.windows.count if whole_windows else self.settings.horizon
        count = min(maximum, units)
        ends = [units * (part + 1) // count for part in range(count)]
        return [self.windows.end_of(end - 1) for end in ends] if whole_windows else ends


def plan(
    keywords: Mapping[str, Any],
    *,
    env: str | MakeEnv | None = None,
    shares: Iterable[float] | float | None = None,
    limit: str | None = None,
    seeds: Iterable[int] | int | None = None,
    discount: float = 0.95,
    cut: float | None = None,
) -> Experiment:
    """Check the arguments of `evaluate` and fill in their defaults."""
    given = given_limits(keywords)
    wrapped = None
    as_it_is = False
    if env is not None:
        keywords, wrapped = describe(env, keywords)
        built_in = given_limits(keywords)
        as_it_is = shares is None and cut is None and limit in (None, *built_in)
        given = built_in if as_it_is else given
        limit = limit or next(iter(built_in), None)
    keywords = environment_keywords(keywords)
    market = keywords["market"]
    unlimited = configure(keywords | no_quotas())[1]
    defaults = defaults_for(market, unlimited)
    if limit is None and shares is None and cut is None and given and not market.n_slots:
        limit = given[0]
    limit = one_of("limit", defaults.limit if limit is None else limit, LIMITS)
    # A share replaces the limit that a named market brings, whichever kind that is.
    keywords |= no_quotas(but=given)
    keep_quota = as_it_is or (limit in given and shares is None and cut is None)
    notes = []
    if limit in given and not keep_quota:
        keywords[f"{limit}_quota"] = None
        notes.append(f"The shares replace the {limit}_quota that was given.")

    experiment = Experiment(
        *configure(keywords),
        limit=limit,
        quotas={},
        seeds=_seeds(defaults.seeds if seeds is None else seeds),
        discount=real_number("discount", discount, 0, 1),
        notes=tuple(notes),
        wrapped=wrapped,
    )
    if keep_quota:
        return replace(experiment, quotas=_as_given(experiment))
    chosen = [] if shares is None else _shares(shares)
    if cut is not None:
        experiment = _with_cut(experiment, cut)
        chosen.append(experiment.cut_share or 1.0)
    # Where calls cost money, the best policy may need no limit at all.
    usual = (*defaults.shares, 1.0) if experiment.settings.call_cost else defaults.shares
    return replace(experiment, quotas=_quotas(experiment, chosen, usual))


def _seeds(given: Iterable[int] | int) -> tuple[int, ...]:
    if not isinstance(given, Iterable):
        return tuple(range(whole_number("seeds", given, 1, _MAX_SEEDS)))
    if isinstance(given, range):
        whole_number("The number of seeds", len(given), 1, _MAX_SEEDS)
    seeds = tuple(whole_number("A seed", seed) for seed in given)
    if not seeds or len(set(seeds)) < len(seeds):
        raise CalloutError(f"seeds must be a count or different seeds, not {shown(seeds)}.")
    return seeds


def _shares(given: Iterable[float] | float) -> list[float]:
    values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    shares = [real_number("A share", share, 0, 1, above=True) for share in values]
    if not shares:
        raise CalloutError("shares is empty. Give at least one share in (0, 1].")
    return shares


def _with_cut(experiment: Experiment, cut: float) -> Experiment:
    if real_number("cut", cut, 0, 1) == 1:
        raise CalloutError("cut must be a number in [0, 1), the part of the calls to save, not 1.")
    market = experiment.market
    horizon = experiment.settings.horizon
    today = market.logged_share(horizon) if isinstance(market, ReplayMarket) else 1.0
    return replace(experiment, cut=float(cut), cut_share=max(1e-6, round((1 - cut) * today, 6)))


def _as_given(experiment: Experiment) -> dict[float, Any]:
    """Return the user's quota, keyed by the share of calling everyone that it amounts to."""
    settings = experiment.settings
    quota = getattr(settings, f"{experiment.limit}_quota")
    everyone = quota_for(1.0, experiment.limit, settings.n_bidders, experiment.windows)
    allowed = everyone if quota is None else np.minimum(quota, everyone).mean()
    return {round(float(allowed / everyone), 6): quota}


def _quotas(
    experiment: Experiment, chosen: list[float], defaults: Sequence[float]
) -> dict[float, Any]:
    """Return a quota for each share. Default shares too small for the contracts are dropped."""
    limit = experiment.limit
    settings = experiment.settings
    windows = experiment.windows
    needed = contract_needs(settings, windows.max_slots)[limit]
    quotas = {
        share: quota_for(share, limit, settings.n_bidders, windows)
        for share in sorted(set(chosen or defaults))
    }
    fitting = {share: quota for share, quota in quotas.items() if quota >= needed}
    if not fitting or (chosen and len(fitting) < len(quotas)):
        raise CalloutError(
            f"The bidders who are always called do not fit a {limit} limit at share "
            f"{min(quotas):g}. The smallest share that fits is "
            f"{smallest_share(limit, settings, windows):g}."
        )
    return fitting
