"""From a log's sums to calls saved and revenue kept, or to the reason why it gives no figure."""

from dataclasses import dataclass, replace

import numpy as np

from callout_agents.estimators.balance import fault_warning
from callout_agents.estimators.diagnostics import LogDiagnostics
from callout_agents.estimators.evidence import (
    NEGLIGIBLE,
    WHAT_TO_LOG,
    Absence,
    EstimatorChoice,
    Method,
)
from callout_agents.estimators.sums import Moments, Sums
from callout_agents.schemas import ALL, LOGGED, SHAPED, TODAY, BidderRow, ComparisonRow, EstimateRow
from callout_agents.stats import Estimate, skewed_ratio
from callout_gym.core import Floats

_PAIRED = "paired base"  # see `Weighting.paired_base`
# A filter's replay is so precise that the luck and the drift of the day on which it is served
# matter too. Each is given a quarter of the test's variance, as a day has four times its auctions.
_NEXT_DAY = 1.5**0.5

_UNKNOWN = f"This log does not show what the skipped bidders would have bid. {WHAT_TO_LOG}"
_NOT_EXPLORED = (
    "Some of these calls had no chance in this log, so it does not show what they bring. Serve "
    "with a holdout and a floor above 0, or keep a part of the traffic unshaped."
)
_TOO_WIDE = "That interval is too wide to give one figure. "
_ONLY_BIDS = (
    "The log holds no no-bids, so calls are counted as if every bidder is called on every auction. "
    "If some are not, log a row for each call."
)
_MAX_WIDTH = 0.2
_MAX_BIDDER_WIDTH = 1.0  # of an interval whose middle is worth giving
_MIN_WINS = 10  # groups of auctions with a win, for a bidder to get a figure
_SHIFT = 100  # added to a difference, and taken off again
# A good shaper loses an auction so seldom that a log may show no loss, and so no variance. Every
# interval therefore has a least standard error: the mean revenue of this many auctions, or of this
# factor times the mean weight 1/π of a call that the log did not make, if that is more.
_UNSEEN_AUCTIONS = 1.5
_UNSEEN_WEIGHT = 0.35
_WHOLE = slice(None)


@dataclass(frozen=True)
class Totals(Sums):
    """Estimated sums. The first axis of each array follows `Scores.names`."""

    missed_weights: Moments  # of the calls that were not made
    calls: Floats  # [policies, groups]
    unknown_calls: Floats  # [policies, groups], whose answers the log had no chance to see
    revenue: Floats  # [policies, groups]
    net_revenue: Floats  # [policies, groups], what the exchange keeps of it
    bidder_calls: Floats  # [policies, bidders]
    bidder_spend: Floats  # [policies, bidders, fewer groups]
    filtered_blocks: Floats  # [policies], above 0 for a filter


@dataclass(frozen=True, eq=False)
class Scores:
    """What some policies would have done on the auctions of a log."""

    policies: tuple[str, ...]
    totals: Totals
    bidder_names: tuple[str, ...]
    n_auctions: int
    diagnostics: LogDiagnostics
    evidence: EstimatorChoice
    holdout_fault: str | None  # why the holdout does not look random
    has_net: bool = False  # whether take rates are known
    is_net: bool = False  # whether `totals.revenue` is net

    @property
    def net(self) -> "Scores":
        """The same, with net revenue in the place of gross."""
        totals = replace(self.totals, revenue=self.totals.net_revenue)
        return replace(self, totals=totals, has_net=False, is_net=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The bases, and then the policies."""
        arms = (TODAY, SHAPED) if self.evidence.is_rollout else ()
        return (LOGGED, ALL, _PAIRED, *arms, *self.policies)

    @property
    def today(self) -> str:
        """The name of today's calls, which cuts and rises are measured against."""
        return TODAY if self.evidence.is_rollout else LOGGED

    @property
    def faults(self) -> list[str]:
        """What is wrong with the log's random groups. No figure that rests on them is given."""
        faults = [fault_warning(self.holdout_fault)] if self.holdout_fault else []
        if ramp_fault := self.diagnostics.rollout.fault(self.diagnostics.design_effect):
            faults.append(ramp_fault)
        return faults

    def is_filter(self, policy: str) -> bool:
        """Whether a policy was scored behind today's throttle."""
        return bool(self.totals.filtered_blocks[self.names.index(policy)])

    def rows(self, policy: str) -> list[EstimateRow]:
        """A policy against today's calls, against a rollout's own, and against calling everyone."""
        if policy in (LOGGED, SHAPED) and policy not in self.policies:
            return [self.row(policy, ALL if policy == LOGGED else TODAY)]
        bases = [self.today, ALL]
        if self.diagnostics.rollout.n_at_full == self.n_auctions:
            bases.insert(1, LOGGED)
        return [self.row(policy, against) for against in dict.fromkeys(bases)]

    def row(self, policy: str, against: str, groups: slice = _WHOLE) -> EstimateRow:
        """Compare one of `names` with another, on all the auctions or on a run of their groups."""
        first, second = self._places(policy, against)
        calls, base = (float(self.totals.calls[at, groups].sum()) for at in (first, second))
        saved = 1 - calls / base if base else None
        if against == ALL and saved is not None:
            saved = None if self.evidence.is_mixed else max(saved, 0.0)

        kept = self.ratio(policy, against, groups)
        if not self._is_exact(policy, against):
            kept = _unless_too_wide(kept, _MAX_WIDTH)
        elif self.is_filter(policy):
            kept = _widened(kept, _NEXT_DAY)
        # Fewer calls can earn more net revenue, by leaving wins to those who pay higher fees.
        is_bounded = self._is_within(policy, against) and not self.is_net
        kept = _within(kept, 1.0 if is_bounded else np.inf)
        at_least = kept.low
        if self._is_faulty(policy, against) or self._has_unknown_calls(second, groups):
            kept = Estimate(None)
            at_least = None
        elif self._has_unknown_calls(first, groups):
            kept = Estimate(None)
        row: EstimateRow = {
            "policy": policy,
            "against": against,
            "method": self._method(policy, against),
            "calls_saved": saved,
            "revenue_kept": kept.value,
            "revenue_kept_low": kept.low,
            "revenue_kept_high": kept.high,
            "revenue_kept_at_least": at_least,
        }
        if self.has_net:
            net = self.net.row(policy, against, groups)
            row["net_revenue_kept"] = net["revenue_kept"]
            row["net_revenue_kept_low"] = net["revenue_kept_low"]
            row["net_revenue_kept_high"] = net["revenue_kept_high"]
        return row

    def ratio(self, policy: str, against: str, groups: slice = _WHOLE) -> Estimate:
        """One revenue over another, as it comes out, whether or not it can be trusted."""
        first, second = (self.totals.revenue[at, groups] for at in self._places(policy, against))
        return skewed_ratio(first, second, self._min_error(policy, against, groups))

    def assumption(self, policy: str, against: str) -> str | None:
        """Why a comparison has no figure and what to log, or else what its figure rests on."""
        row = self.row(policy, against)
        if self._is_faulty(policy, against):
            return self.faults[0]
        if not self.can_tell(policy, against):
            return _UNKNOWN if self.evidence.scores_only_filters else _NOT_EXPLORED
        if row["revenue_kept"] is None and row["revenue_kept_low"] is not None:
            has_holdout = self.diagnostics.rows_in_holdout.count > 0
            return _TOO_WIDE + ("Log more auctions." if has_holdout else WHAT_TO_LOG)
        return _ONLY_BIDS if self.evidence.absence is Absence.NO_BID else None

    def can_tell(self, policy: str, against: str) -> bool:
        """Whether the log bounds the comparison on both sides."""
        is_unknown = any(map(self._has_unknown_calls, self._places(policy, against)))
        return not (is_unknown or self._is_faulty(policy, against))

    def difference(self, policy: str, against: str) -> Estimate:
        """One policy's revenue less another's, as a part of today's, paired auction by auction."""
        if not (self.can_tell(policy, against) and self.can_tell(policy, self.today)):
            return Estimate(None)
        first, second = (self.totals.revenue[at] for at in self._places(policy, against))
        today = self.totals.revenue[self._places(policy, self.today)[1]]
        # The shift keeps the ratio clear of 0, where its interval would be cut.
        shifted = skewed_ratio(
            first - second + _SHIFT * today, today, self._min_error(policy, against)
        )
        found = Estimate(*(None if end is None else round(end - _SHIFT, 12) for end in shifted))
        return found if self._is_exact(policy, against) else _unless_too_wide(found, _MAX_WIDTH)

    def comparison(self, policy: str, against: str) -> ComparisonRow:
        """One policy against another, with their `difference`."""
        difference = self.difference(policy, against)
        return {
            **self.row(policy, against),
            "revenue_difference": difference.value,
            "revenue_difference_low": difference.low,
            "revenue_difference_high": difference.high,
        }

    def sums(self, name: str) -> tuple[float, float, Floats]:
        """A policy's gross and net revenue, and its calls to each bidder."""
        totals = self.totals
        at = self.names.index(name)
        return totals.revenue[at].sum(), totals.net_revenue[at].sum(), totals.bidder_calls[at]

    def bidder_rows(self, policy: str, against: str) -> list[BidderRow]:
        """Compare two of `names` bidder by bidder, the largest spender first."""
        places = list(self._places(policy, against))
        calls = self.totals.bidder_calls[places]
        spend = self.totals.bidder_spend[places]
        can_tell = self.can_tell(policy, against)
        is_exact = self._is_exact(policy, against)
        unseen = self._min_error(policy, against) * spend[1].sum()
        rows: list[BidderRow] = []
        for bidder, name in enumerate(self.bidder_names):
            own, base_spend = spend[:, bidder]
            kept = skewed_ratio(own, base_spend, unseen / (base_spend.sum() or 1))
            if not is_exact:
                kept = _within(_unless_too_wide(kept, _MAX_BIDDER_WIDTH), np.inf)
            # An interval needs many wins, and so does an estimate with weights of either sign.
            if not can_tell or np.count_nonzero(base_spend) < min(_MIN_WINS, len(base_spend)):
                kept = Estimate(None)
            made, base = calls[:, bidder].tolist()
            rows.append(
                {
                    "bidder": name,
                    "base_calls": base,
                    "base_spend": max(float(base_spend.sum()), 0.0),
                    "calls_kept": made / base if base else None,
                    "spend_kept": kept.value,
                    "spend_kept_low": kept.low,
                    "spend_kept_high": kept.high,
                }
            )
        return sorted(rows, key=lambda row: -row["base_spend"])

    def _places(self, policy: str, against: str) -> tuple[int, int]:
        """Where the two are in `totals`, with today's calls in the form that suits the other."""
        if self.evidence.is_rollout:
            against = _PAIRED if policy == SHAPED else against
        elif not self._is_exact(policy, against):
            policy, against = (_PAIRED if name == LOGGED else name for name in (policy, against))
        return self.names.index(policy), self.names.index(against)

    def _is_exact(self, policy: str, against: str) -> bool:
        """Whether both are plain replays, and so facts about the scored auctions."""
        if (
            self.evidence.is_rollout
            and self.diagnostics.rollout.n_shaped
            and self.evidence.is_throttled
        ):
            return False
        return self.evidence.method is Method.REPLAY or all(
            name == LOGGED or self.is_filter(name) for name in (policy, against)
        )

    def _is_faulty(self, policy: str, against: str) -> bool:
        return bool(self.faults) and not self._is_exact(policy, against)

    def _is_within(self, policy: str, against: str) -> bool:
        """Whether the base makes every call that the policy makes, and so earns no less."""
        if against != self.today:
            return against == ALL
        if self.evidence.is_rollout and policy == SHAPED:
            return not self.diagnostics.rollout.other_calls_in_shaped
        return self.is_filter(policy) or not self.evidence.is_throttled

    def _has_unknown_calls(self, place: int, groups: slice = _WHOLE) -> bool:
        if self.names[place] == ALL and self.evidence.scores_only_filters:
            return True  # even where the skipped bidders have no rows
        unknown = self.totals.unknown_calls[place, groups]
        calls = self.totals.calls[place, groups]
        return bool(unknown.sum() > NEGLIGIBLE * calls.sum())

    def _method(self, policy: str, against: str) -> str:
        evidence = self.evidence
        if self._is_exact(policy, against):
            return str(Method.REPLAY)
        if evidence.is_rollout and self.diagnostics.rollout.n_at_full < self.n_auctions:
            if policy == SHAPED and evidence.has_unknown_calls:
                return "comparison of the two arms"
            if against == TODAY and self.is_filter(policy):
                return "replay of today's calls"
        if evidence.method is Method.PROPENSITY and evidence.has_holdout_probabilities:
            return f"{evidence.method}, with the holdout"
        return str(evidence.method)

    def _min_error(self, policy: str, against: str, groups: slice = _WHOLE) -> float:
        """A standard error for losses too rare to show in the log; 0 if the calls are the same."""
        first, second = (self.totals.calls[at, groups] for at in self._places(policy, against))
        if np.allclose(first, second, rtol=1e-9):
            return 0.0
        part = len(first) / self.totals.calls.shape[1]
        is_replayed = (
            self.is_filter(policy) and self.diagnostics.rollout.n_at_full < self.n_auctions
        )
        if is_replayed or self._is_exact(policy, against):
            return _UNSEEN_AUCTIONS / max(part * self.n_auctions, 1)
        unseen = max(_UNSEEN_AUCTIONS, _UNSEEN_WEIGHT * self.totals.missed_weights.mean)
        return unseen / max(part * self.diagnostics.n_auctions, 1)


def _widened(estimate: Estimate, factor: float) -> Estimate:
    value, low, high = estimate
    if value is None or low is None or high is None:
        return estimate
    return Estimate(value, max(value - factor * (value - low), 0), value + factor * (high - value))


def _unless_too_wide(estimate: Estimate, max_width: float) -> Estimate:
    value, low, high = estimate
    if value is None or low is None or high is None:
        return Estimate(None)
    is_useful = high - low <= max_width * max(value, 1.0) and (value >= 0 or low < 0)
    return estimate if is_useful else estimate._replace(value=None)


def _within(estimate: Estimate, highest: float) -> Estimate:
    """Keep an estimate among the values that are possible.

    An interval that lies beyond them keeps its width, since it is luck that put it there.
    """
    value, low, high = estimate
    if low is not None and high is not None:
        half_width = (high - low) / 2
        low = max(min(low, highest - half_width), 0.0)
        high = min(max(high, 0.0), highest)
    return Estimate(None if value is None else min(max(value, 0.0), highest), low, high)
