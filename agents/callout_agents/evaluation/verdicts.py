"""The paper's test: more revenue than both baselines, and at least RQT's welfare.

Where calls cost money, every comparison between policies is of revenue net of that cost.
"""

import math
from typing import NamedTuple

from callout_agents.evaluation.episodes import REACTIONS
from callout_agents.evaluation.outcomes import Cell, Outcomes, score_samples
from callout_agents.schemas import Row
from callout_agents.stats import Estimate, Sampling, up_to_whole

_WELFARE_MARGIN = 0.01
_UNKNOWN = Estimate(None)


class _Test(NamedTuple):
    gain: Estimate
    minimum: float  # which the gain must exceed
    tie_fails: bool
    passing: str
    failing: str


def verdict_rows(outcomes: Outcomes) -> list[Row]:
    """Return the rows of `Results.verdicts`."""
    return [_row(outcomes, cell) for cell in outcomes.cells]


def score_rows(outcomes: Outcomes) -> list[Row]:
    """Each policy's revenue, averaged over the shares."""
    sampling = outcomes.experiment.sampling
    may_lose = outcomes.experiment.settings.call_cost > 0
    scores = {label: score_samples(cells) for label, cells in outcomes.by_policy.items()}
    rqt = outcomes.baseline("rqt", outcomes.experiment.shares[0])
    base = scores[rqt.label] if rqt else None
    return [
        {
            "policy": label,
            **sampling.total(score).columns("score"),
            **(_UNKNOWN if base is None else sampling.ratio(score, base, may_lose)).columns(
                "vs_rqt"
            ),
        }
        for label, score in scores.items()
    ]


def judge(
    gain_on_rqt: Estimate,
    gain_on_gra: Estimate,
    welfare_gain: Estimate,
    rqt_welfare: float,
    lacks_welfare: bool,
) -> tuple[str, str]:
    """The verdict and its reason, from the intervals of the paired differences."""
    tests = [
        _Test(gain_on_rqt, 0.0, True, "more revenue than rqt", "no more revenue than rqt"),
        _Test(gain_on_gra, 0.0, True, "more revenue than gra", "no more revenue than gra"),
    ]
    if not lacks_welfare:
        margin = -_WELFARE_MARGIN * abs(rqt_welfare)  # bidders with goals may bid at a loss
        tests.append(_Test(welfare_gain, margin, False, "rqt's welfare", "less welfare than rqt"))
    open_questions = []
    for gain, minimum, tie_fails, passing, failing in tests:
        if gain.low is None or gain.high is None:
            return "unclear", "too few samples for an interval"
        if gain.high < minimum or (gain.high == minimum and tie_fails):
            return "no", failing
        if gain.low <= minimum:
            open_questions.append(passing)
    if open_questions:
        return "unclear", f"not shown: {', '.join(open_questions)}"
    if lacks_welfare:
        return "revenue_only", "more revenue than rqt and gra; first price has no welfare to judge"
    return "yes", "more revenue than rqt and gra, and at least rqt's welfare"


def _row(outcomes: Outcomes, cell: Cell) -> Row:
    experiment = outcomes.experiment
    reference = outcomes.reference
    sampling = experiment.sampling
    limited = not cell.run.spec.ignores_limits
    allowed = experiment.allowed_calls(cell.share) if limited else 0
    rqt, gra = (outcomes.baseline(name, cell.share) if limited else None for name in ("rqt", "gra"))
    gain_on_rqt, vs_rqt = _compare(sampling, cell, rqt, "net_revenue")
    gain_on_gra, vs_gra = _compare(sampling, cell, gra, "net_revenue")
    welfare_gain, welfare_vs_rqt = _compare(sampling, cell, rqt, "welfare")

    if cell.run.spec.is_baseline:
        verdict = "baseline"
        reason = "it is a baseline"
    elif not (experiment.binds(cell.share) or cell.call_cost):
        verdict = "baseline"
        reason = "the limit does not bind"
        if cell.calls < allowed and cell.run.throttles_itself:
            verdict = "unclear"
            reason = "no limit binds, so the baselines make more calls"
    elif rqt is None or gra is None:
        absent = [name for name, base in (("rqt", rqt), ("gra", gra)) if base is None]
        verdict = "unclear"
        reason = f"the baseline {' and the baseline '.join(absent)} did not run"
    else:
        gains = (gain_on_rqt, gain_on_gra, welfare_gain)
        verdict, reason = judge(*gains, float(rqt.stats.welfare.mean()), not experiment.has_welfare)

    over_seeds = Sampling.mean_of(len(experiment.seeds))
    discounted = over_seeds.total(cell.stats.discounted_revenue)
    discounted_vs_rqt = _UNKNOWN
    if rqt is not None:
        discounted_vs_rqt = over_seeds.ratio(
            cell.stats.discounted_revenue, rqt.stats.discounted_revenue, cell.call_cost > 0
        )
    if experiment.is_log:  # seeds on one log would give intervals that are far too narrow
        discounted = Estimate(discounted.value)
        discounted_vs_rqt = Estimate(discounted_vs_rqt.value)
    return {
        "policy": cell.label,
        "share": cell.share,
        "verdict": verdict,
        "reason": reason,
        **sampling.total(cell.revenue).columns("revenue"),
        **sampling.total(cell.welfare).columns("welfare"),
        **gain_on_rqt.columns("gain_on_rqt"),
        **gain_on_gra.columns("gain_on_gra"),
        **welfare_gain.columns("welfare_gain"),
        **vs_rqt.columns("vs_rqt"),
        **vs_gra.columns("vs_gra"),
        **welfare_vs_rqt.columns("welfare_vs_rqt"),
        **_revenue_kept(outcomes, cell).columns("revenue_kept"),
        **discounted.columns("discounted_revenue"),
        **discounted_vs_rqt.columns("discounted_vs_rqt"),
        "calls": cell.calls,
        **_calls_saved(sampling, cell, reference).columns("calls_saved"),
        "limit_spent": _fraction(cell.calls, allowed),
        "filled_share": _fraction(cell.stats.imputed_revenue.sum(), cell.stats.revenue.sum()),
        "participation": float(cell.stats.participation.mean()),
        **(_net_columns(sampling, cell, reference) if cell.call_cost else {}),
        **_final_reactions(cell),
    }


def _revenue_kept(outcomes: Outcomes, cell: Cell) -> Estimate:
    """Unless bidders react or leave, nothing earns more than calling everyone."""
    settings = outcomes.experiment.settings
    reference = outcomes.reference
    kept = outcomes.experiment.sampling.ratio(cell.revenue, reference.revenue)
    has_fixed_bids = settings.bidding is None and settings.retention is None
    calls_everyone = reference.calls == settings.n_bidders * settings.horizon
    return up_to_whole(kept) if has_fixed_bids and calls_everyone else kept


def _calls_saved(sampling: Sampling, cell: Cell, today: Cell) -> Estimate:
    """Estimate the part of today's calls that a run does without."""
    saved = sampling.ratio(cell.call_samples, today.call_samples).complement()
    return saved._replace(value=_fraction(today.calls - cell.calls, today.calls))


def _final_reactions(cell: Cell) -> Row:
    """Where the bidders' rules have left them, as far as they have such a rule."""
    finals = {name: float(getattr(cell.stats, name)[:, -1].mean()) for name in REACTIONS}
    return {name: value for name, value in finals.items() if not math.isnan(value)}


def _net_columns(sampling: Sampling, cell: Cell, today: Cell) -> Row:
    gain = sampling.total(cell.net_revenue - today.net_revenue)
    return sampling.total(cell.net_revenue).columns("net_revenue") | gain.columns("net_gain")


def _compare(
    sampling: Sampling, cell: Cell, base: Cell | None, measure: str
) -> tuple[Estimate, Estimate]:
    """Estimate `cell` less `base`, and `cell` over `base`, in revenue or welfare."""
    if base is None:
        return _UNKNOWN, _UNKNOWN
    samples = getattr(cell, measure)
    other = getattr(base, measure)
    may_lose = cell.call_cost > 0 or bool(cell.stats.utility.min() < 0)
    return sampling.total(samples - other), sampling.ratio(samples, other, may_lose)


def _fraction(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
