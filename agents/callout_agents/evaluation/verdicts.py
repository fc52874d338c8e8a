"""The paper's test: more revenue than both baselines, and at least RQT's welfare."""

from callout_agents.evaluation.outcomes import Cell, Outcomes, score_samples
from callout_agents.report.schema import Row
from callout_agents.stats.intervals import Estimate, Sampling

_WELFARE_MARGIN = 0.01
_UNKNOWN = Estimate(None)


def verdict_rows(outcomes: Outcomes) -> list[Row]:
    """Return the rows of `Results.verdicts`."""
    return [_row(outcomes, cell) for cell in outcomes.cells]


def score_rows(outcomes: Outcomes) -> list[Row]:
    """Each policy's revenue, averaged over the shares."""
    sampling = outcomes.experiment.sampling
    scores = {label: score_samples(cells) for label, cells in outcomes.by_policy.items()}
    rqt = outcomes.baseline("rqt", outcomes.experiment.shares[0])
    return [
        {
            "policy": label,
            **sampling.total(score).columns("score"),
            **(sampling.ratio(score, scores[rqt.label]) if rqt else _UNKNOWN).columns("vs_rqt"),
        }
        for label, score in scores.items()
    ]


def judge(
    gain_on_rqt: Estimate,
    gain_on_gra: Estimate,
    welfare_gain: Estimate,
    rqt_welfare: float,
    first_price: bool,
) -> tuple[str, str]:
    """The verdict and its reason, from the intervals of the paired differences."""
    # Each test: the gain, the bound that it must exceed, and what passing and failing mean.
    tests = [
        (gain_on_rqt, 0.0, "more revenue than rqt", "no more revenue than rqt"),
        (gain_on_gra, 0.0, "more revenue than gra", "no more revenue than gra"),
        (welfare_gain, -_WELFARE_MARGIN * rqt_welfare, "rqt's welfare", "less welfare than rqt"),
    ]
    open_questions = []
    for gain, least, passing, failing in tests[:2] if first_price else tests:
        if gain.low is None or gain.high is None:
            return "unclear", "too few samples for an interval"
        # To equal a baseline's revenue fails, but to equal the margin on welfare does not.
        if gain.high < least or (gain.high == least and "revenue" in passing):
            return "no", failing
        if gain.low <= least:
            open_questions.append(passing)
    if open_questions:
        return "unclear", f"not shown: {', '.join(open_questions)}"
    if first_price:
        return "revenue_only", "more revenue than rqt and gra; first price has no welfare to judge"
    return "yes", "more revenue than rqt and gra, and at least rqt's welfare"


def _row(outcomes: Outcomes, cell: Cell) -> Row:
    experiment, reference = outcomes.experiment, outcomes.reference
    sampling = experiment.sampling
    limited = not cell.run.spec.ignores_limits
    allowed = experiment.allowed_calls(cell.share) if limited else 0
    rqt, gra = (outcomes.baseline(name, cell.share) if limited else None for name in ("rqt", "gra"))
    gain_on_rqt, vs_rqt = _compare(sampling, cell, rqt, "revenue")
    gain_on_gra, vs_gra = _compare(sampling, cell, gra, "revenue")
    welfare_gain, welfare_vs_rqt = _compare(sampling, cell, rqt, "welfare")

    if cell.run.spec.is_baseline:
        verdict, reason = "baseline", "it is a baseline"
    elif not experiment.binds(cell.share):
        verdict, reason = "baseline", "the limit does not bind"
    elif rqt is None or gra is None:
        absent = [name for name, base in (("rqt", rqt), ("gra", gra)) if base is None]
        verdict, reason = "unclear", f"the baseline {' and the baseline '.join(absent)} did not run"
    else:
        first_price = experiment.settings.auction == "first_price"
        rqt_welfare = float(rqt.stats.welfare.mean())
        verdict, reason = judge(gain_on_rqt, gain_on_gra, welfare_gain, rqt_welfare, first_price)

    over_seeds = Sampling.mean_of(len(experiment.seeds))
    discounted, discounted_vs_rqt = over_seeds.total(cell.stats.discounted_revenue), _UNKNOWN
    if rqt is not None:
        discounted_vs_rqt = over_seeds.ratio(
            cell.stats.discounted_revenue, rqt.stats.discounted_revenue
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
        **sampling.ratio(cell.revenue, reference.revenue).columns("revenue_kept"),
        **discounted.columns("discounted_revenue"),
        **discounted_vs_rqt.columns("discounted_vs_rqt"),
        "calls": cell.calls,
        "calls_saved": _fraction(reference.calls - cell.calls, reference.calls),
        "limit_spent": _fraction(cell.calls, allowed),
        "filled_share": _fraction(cell.stats.filled_revenue.sum(), cell.stats.revenue.sum()),
        "participation": float(cell.stats.participation.mean()),
    }


def _compare(
    sampling: Sampling, cell: Cell, base: Cell | None, measure: str
) -> tuple[Estimate, Estimate]:
    """Estimate `cell` less `base`, and `cell` over `base`, in revenue or welfare."""
    if base is None:
        return _UNKNOWN, _UNKNOWN
    samples, other = getattr(cell, measure), getattr(base, measure)
    return sampling.total(samples - other), sampling.ratio(samples, other)


def _fraction(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
