"""Which estimator a log can support, and what must be said about it."""

import enum
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from callout_agents.estimators.diagnostics import PERIODS, LogDiagnostics
from callout_agents.estimators.sums import Moments
from callout_gym import BidLog, CalloutError
from callout_gym.core import Floats, keyword, listed
from callout_gym.logs import MIN_PROBABILITY, Log, check_floors, holdout_probabilities
from callout_gym.reading import LOOKS_SAMPLED

WHAT_TO_LOG = (
    "To measure it, log each bidder's call_probability, with a not_called row for those skipped, "
    "and call everyone on a random few percent of auctions, marked in a column holdout."
)
MIN_IN_HOLDOUT = 100  # auctions, for the holdout to be the only evidence
NEGLIGIBLE = 0.002  # of some calls: so few whose answers are unknown leave a figure standing
_MIXED = (
    "Some auctions have call probabilities and others have none, so they ran under different "
    "throttles. To compare those, log shaped, shaped_probability and called_today on every row."
)
_STANDARD_ERRORS = 4.5  # many checks are made, and a false alarm costs the best estimator
_TOLERANCE = 0.005  # a relative gap in a mean that is too small to matter


class Method(enum.StrEnum):
    """The estimators, best first."""

    REPLAY = "replay"
    PROPENSITY = "inverse propensity of each bid"
    HOLDOUT = "holdout"


class Absence(enum.Enum):
    """What it means that a bidder has no row in an auction."""

    NO_BID = enum.auto()
    NOT_CALLED = enum.auto()
    NO_CANDIDATE = enum.auto()


@dataclass(frozen=True)
class EstimatorChoice:
    """What a log says about the calls that it did not make."""

    method: Method
    absence: Absence
    holdout_share: float  # the chance of the holdout where a row does not state it
    # Whether holdout rows give the chance that they would have had, and it can be believed.
    has_holdout_probabilities: bool
    has_unknown_calls: bool  # that were not made, and had no chance to be
    only_holdout_shows_candidates: bool
    is_throttled: bool  # some candidates were not called
    is_mixed: bool  # it joins throttles, so it does not even show who the candidates were
    is_sampled: bool  # its no-bids are, so it does not show a call's rivals
    is_rollout: bool  # it says what today's throttle would have done
    skips_lost_groups: bool  # auctions that had no chance of the holdout are left out
    skips_rollbacks: bool  # and so are those that had no chance of being shaped
    warnings: tuple[str, ...]

    @property
    def scores_only_filters(self) -> bool:
        """Whether the log is silent on the calls that today's throttle skips."""
        return self.method is Method.REPLAY and self.is_throttled

    def replaying(self) -> "EstimatorChoice":
        """The same log, without any trust in its probabilities or its holdout."""
        return replace(
            self,
            method=Method.REPLAY,
            has_holdout_probabilities=False,
            has_unknown_calls=self.is_throttled,
            skips_lost_groups=False,
            skips_rollbacks=False,
        )

    def holdout_probabilities(self, block: BidLog) -> Floats:
        """Each auction's chance of the holdout: as it is logged, or else the holdout's share."""
        return holdout_probabilities(block, self.holdout_share)


def choose_estimator(
    log: Log, diagnostics: LogDiagnostics, reads_bidder_features: bool
) -> EstimatorChoice:
    """Choose the best estimator that the counted auctions support.

    Args:
        log: the log that they come from.
        diagnostics: their counts.
        reads_bidder_features: whether a policy to be scored needs every candidate's features.
    """
    check_floors(*diagnostics.bids_over_floors)
    for warning in log.warnings:
        if warning.startswith(LOOKS_SAMPLED):
            raise CalloutError(warning)
    if diagnostics.rollout.weighted_rows:
        return _for_sampled_no_bids(diagnostics)
    is_rollout = _is_rollout(log, diagnostics)
    held = diagnostics.rows_in_holdout
    absence = Absence.NO_CANDIDATE if is_rollout else _absence(log, diagnostics)
    lacks_rows = absence is Absence.NOT_CALLED
    has_holdout = held.count >= MIN_IN_HOLDOUT
    is_stated = diagnostics.stated > 0 and diagnostics.uncertain > 0
    warnings = diagnostics.rollout.warnings()
    _check_holdout(diagnostics, absence, is_stated)
    if lacks_rows and has_holdout and held.mean < 0.995 * len(log.bidder_names):
        absence = Absence.NO_CANDIDATE
        reads_bidder_features = True
        warnings.append(
            f"Holdout auctions have rows for {held.mean:.3g} of {len(log.bidder_names)} bidders on "
            "average. The others are taken to be no candidates there. Add not_called rows to say "
            "so."
        )
    # Without a row for each candidate, only the holdout shows what a policy would have chosen from.
    only_holdout = reads_bidder_features and lacks_rows
    is_mixed = (
        is_stated
        and diagnostics.unexplained > 0.01 * diagnostics.n_auctions
        and (diagnostics.stated_holdout_probabilities > 0 or not has_holdout)
    )
    fault = _fault_in_probabilities(log, diagnostics, absence) if is_stated else None
    if is_mixed:
        warnings.append(_MIXED)
    elif fault:
        warnings.append(f"The logged probabilities are not used, because {fault}")
    is_usable = is_stated and not fault
    in_holdout = (
        is_usable and diagnostics.uncertain_in_holdout > 0 and not diagnostics.unstated_in_holdout
    )
    share = diagnostics.held_without_probability / max(
        diagnostics.n_auctions - diagnostics.stated_holdout_probabilities, 1
    )

    if is_mixed or not (diagnostics.not_called or lacks_rows):
        method = Method.REPLAY
        n_unknown = diagnostics.not_called
    elif (
        is_usable
        and not only_holdout
        and (in_holdout or not (diagnostics.unlikely and has_holdout))
    ):
        method = Method.PROPENSITY
        n_unknown = 0 if in_holdout and share >= MIN_PROBABILITY else diagnostics.unknown
    elif has_holdout:
        method = Method.HOLDOUT
        n_unknown = diagnostics.unlikely_holdouts * diagnostics.n_rows // diagnostics.n_auctions
    else:
        method = Method.REPLAY
        n_unknown = diagnostics.not_called
    skips_lost_groups = method is Method.HOLDOUT and not diagnostics.stated and n_unknown > 0
    if skips_lost_groups:
        n_unknown = 0
        warnings.append(
            f"{diagnostics.unlikely_holdouts:,} of {diagnostics.n_auctions:,} auctions do not "
            "say whether "
            "they are in the holdout, and are left out. Log the group of every auction."
        )
    counts = diagnostics.rollout
    return EstimatorChoice(
        method=method,
        absence=absence,
        holdout_share=share,
        has_holdout_probabilities=in_holdout,
        has_unknown_calls=n_unknown > NEGLIGIBLE * diagnostics.n_rows,
        only_holdout_shows_candidates=only_holdout,
        is_throttled=lacks_rows or counts.calls < counts.rows,
        is_mixed=is_mixed,
        is_sampled=False,
        is_rollout=is_rollout,
        skips_lost_groups=skips_lost_groups,
        skips_rollbacks=counts.other_rows_in_shaped > 0 and method is not Method.REPLAY,
        warnings=tuple(warnings),
    )


def _for_sampled_no_bids(diagnostics: LogDiagnostics) -> EstimatorChoice:
    """Every bid is there, so a replay gives the revenue, and the weights give the calls."""
    if diagnostics.rollout.n_marked:
        raise CalloutError(
            "The log of a rollout needs every row of a decision, and this one's no-bids are "
            f"sampled. Sample whole requests instead, and give {keyword('sampling_rate')}."
        )
    return EstimatorChoice(
        method=Method.REPLAY,
        absence=Absence.NO_CANDIDATE,
        holdout_share=0.0,
        has_holdout_probabilities=False,
        has_unknown_calls=True,
        only_holdout_shows_candidates=False,
        is_throttled=True,
        is_mixed=True,
        is_sampled=True,
        is_rollout=False,
        skips_lost_groups=False,
        skips_rollbacks=False,
        warnings=(),
    )


def _is_rollout(log: Log, diagnostics: LogDiagnostics) -> bool:
    counts = diagnostics.rollout
    if not counts.n_marked:
        return False
    # A few small probabilities can all come up, but not this many.
    if (
        diagnostics.not_called
        or diagnostics.weights_outside.total - diagnostics.rows_outside.total < 20
    ):
        return True
    if counts.n_at_full < log.n_slots or counts.todays_calls < counts.rows:
        raise CalloutError(
            "The log of this rollout has no not_called rows, so it does not show which of today's "
            "calls were dropped. Keep all the rows of each decision."
        )
    return False  # it is the log of one throttle, with only the calls that were made


def _absence(log: Log, diagnostics: LogDiagnostics) -> Absence:
    if diagnostics.not_called or diagnostics.n_rows == diagnostics.n_auctions * len(
        log.bidder_names
    ):
        return Absence.NO_CANDIDATE
    if diagnostics.stated == diagnostics.rows_outside.total and not diagnostics.uncertain:
        # Every call was certain. A holdout would be pointless, unless others had no chance.
        return Absence.NOT_CALLED if diagnostics.rows_in_holdout.count else Absence.NO_CANDIDATE
    is_throttled = (
        log.says_who_was_called or diagnostics.uncertain or diagnostics.rows_in_holdout.count
    )
    return Absence.NOT_CALLED if is_throttled else Absence.NO_BID


def _check_holdout(diagnostics: LogDiagnostics, absence: Absence, is_stated: bool) -> None:
    held = diagnostics.rows_in_holdout
    if (
        not held.count
        or not diagnostics.rows_outside.count
        or diagnostics.stated_holdout_probabilities
    ):
        return
    others = diagnostics.rows_outside
    if absence is Absence.NOT_CALLED and is_stated:
        others = diagnostics.weights_outside
    if others.mean - held.mean > _margin(diagnostics, others, held.mean, held.error):
        raise CalloutError(
            f"The holdout skips bidders: its auctions have {held.mean:.3g} calls on average, but "
            f"the others have {others.mean:.3g} candidates. A holdout must call everyone. Correct "
            f"the log, or ignore its holdout with {keyword('columns', {'holdout': ''})}."
        )
    auctions, in_holdout = diagnostics.by_period[:, diagnostics.by_period[0] > 0]
    share = held.count / diagnostics.n_auctions
    misfit = np.sum((in_holdout - share * auctions) ** 2 / (auctions * share * (1 - share)))
    if held.count >= 5 * PERIODS and chdtrc(PERIODS - 1, misfit / diagnostics.design_effect) < 1e-7:
        shares = in_holdout / auctions
        raise CalloutError(
            f"The holdout's part of the auctions moves from {shares.min():.1%} to "
            f"{shares.max():.1%} over time, which chance does not explain. Log its chance in a "
            f"column holdout_probability, or choose a steady period with {keyword('since')} and "
            f"{keyword('until')}."
        )


def _fault_in_probabilities(log: Log, diagnostics: LogDiagnostics, absence: Absence) -> str | None:
    """Why the logged probabilities cannot be those of the calls that were made, if they cannot."""
    if unstated := round(diagnostics.rows_outside.total - diagnostics.stated):
        return f"{unstated:,} rows outside the holdout have none."
    if not diagnostics.not_called:
        weights = diagnostics.weights_outside
        held = diagnostics.rows_in_holdout
        candidates = len(log.bidder_names) if absence is Absence.NOT_CALLED else held.mean
        if abs(weights.mean - candidates) <= _margin(diagnostics, weights, candidates, held.error):
            return None
        return (
            f"the calls that were made stand for {weights.mean:.3g} bidders an auction, and there "
            f"are {candidates:.3g}. Some probabilities are wrong, or are 0 for bidders without a "
            "row."
        )
    for counts in (diagnostics.by_bidder, diagnostics.by_chance):
        made, expected, variance = counts
        gaps = abs(made - expected)
        effect = diagnostics.design_effect
        # The last term allows for the skew of a count that is expected to be small.
        margins = _STANDARD_ERRORS * np.sqrt(effect * variance) + 4 * effect
        wrong = gaps > np.maximum(margins, 0.003 * expected)
        if wrong.any():
            worst = int(np.argmax(np.where(wrong, gaps, 0)))
            where = "among rows of similar probability"
            if counts is diagnostics.by_bidder:
                where = f"to {log.bidder_names[worst]!r}"
                if others := [log.bidder_names[at] for at in np.flatnonzero(wrong) if at != worst]:
                    where += f" (the counts are also off for {listed(others, 3)})"
            return (
                f"they promise {expected[worst]:,.0f} calls {where}, and {made[worst]:,.0f} were "
                "made. Log the probability after every later cap and filter."
            )
    products = diagnostics.coin_products
    scale = diagnostics.coin_variance / max(products.count, 1)
    if abs(products.mean) > max(_margin(diagnostics, products, 0.0, 0.0), 0.1 * scale):
        together = "together" if products.mean > 0 else "in place of one another"
        return f"an auction's bidders are called {together}, and not by a separate coin for each."
    return None


def _margin(diagnostics: LogDiagnostics, found: Moments, value: float, error: float) -> float:
    """How far the mean of `found` may lie from `value`, whose own standard error is `error`."""
    by_chance = float(np.hypot(found.error, error)) * math.sqrt(diagnostics.design_effect)
    return max(_STANDARD_ERRORS * by_chance, _TOLERANCE * value)
