"""`export`: learn a call table on the earlier part of a log, and score it on the later."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from callout_agents.evaluation.experiment import Experiment, plan
from callout_agents.evaluation.outcomes import Cell
from callout_agents.evaluation.runs import PolicyRun, policy_runs, reference_run
from callout_agents.evaluation.shares import LIMITS, given_limits
from callout_agents.evaluation.sweep import sweep
from callout_agents.evaluation.warnings import imputation_summary, warnings_about_evidence
from callout_agents.policies.specs import BUILT_IN, CALL_TABLE
from callout_agents.policies.tables.call_table import FORMAT_VERSION, as_rows
from callout_agents.report.schema import Row
from callout_agents.shaping.call_rates import measure_call_rates
from callout_agents.shaping.exported import LIMITED_TABLE, Exported, ExportSummary
from callout_agents.shaping.table_limits import fit_to_limits
from callout_agents.stats.intervals import Estimate, Sampling
from callout_gym import CalloutError, ReplayMarket
from callout_gym.toolkit import as_market, configure, progress_bar, real_number, whole_number

_DEFAULT_CUT = 0.5
_DEFAULT_FLOOR = 0.01
_MOST_SEEDS = 100


def export(
    policy: Any = "planner",
    *,
    share: float | None = None,
    cut: float | None = None,
    limit: str | None = None,
    split: float = 0.5,
    floor: float | None = None,
    seeds: int | Iterable[int] = 1,
    progress: bool = False,
    **environment_keywords: Any,
) -> Exported:
    """Freeze a policy into a call table, and score that table on auctions that it never saw.

    Args:
        policy: a name as `make_policy` takes it, a factory, or "logged".
        share: the fraction of calling everyone, which sets `limit`.
        cut: in place of `share`, this fraction fewer calls than today. With neither, a quota
            given as a keyword is the only limit; without that too, the cut is 0.5.
        limit: "slot", "bidder" or "total".
        split: the part of the auctions, from the first on, that the policy runs on.
        floor: the least chance of a call: by default 0.01, or a tenth of the share if less.
        seeds: how many runs to average, from 0 on, or the seeds themselves.
        progress: whether to show progress on standard error.
        **environment_keywords: those of `CalloutEnv`. `market` must be a `ReplayMarket`, and
            `feedback` is "full" unless given.

    Returns:
        The table, and its scores against today's calls on the later part of the log.
    """
    earlier, later = _split(environment_keywords, split)
    # Offline every bid of the log can be learned from, and no exploring need end up in the table.
    learning = _plan_learning({"feedback": "full"} | earlier, share, cut, limit, seeds)
    (share,) = learning.shares
    scoring = plan(later, shares=[share, 1.0], limit=learning.limit, seeds=learning.seeds)
    floor = _floor(floor, share)
    (run,) = policy_runs([policy], learning)
    rivals = [PolicyRun(BUILT_IN["rqt"]), reference_run(scoring)]

    work = run.work(learning) + sum(each.work(scoring) for each in [PolicyRun(CALL_TABLE), *rivals])
    with progress_bar("Exporting", work, progress) as advance:
        rates = measure_call_rates(learning, run, advance)
        limited = learning.settings_at(share)
        table = as_rows(rates.segments, limited.bidder_names, fit_to_limits(rates, limited, floor))
        # The rounded rows, read as their file would be, so that no scratch file is needed.
        deployed = PolicyRun(replace(CALL_TABLE, options={"path": table}))
        (tables, rqt, (today,)), _ = sweep(scoring, [deployed, *rivals], advance)
    # The shares are the one asked for and 1, at which the limit never binds.
    cells = {"table": tables[-1], LIMITED_TABLE: tables[0], "rqt": rqt[0]}
    scores = [_score(label, cell, today, scoring.sampling) for label, cell in cells.items()]

    filling = imputation_summary(scoring, [scores[0]["filled_share"]])
    warnings = warnings_about_evidence(scoring, filling)
    if scoring.market.timestamps is None:
        warnings.append("The log has no times, so its order of rows decided what came earlier.")
    summary: ExportSummary = {
        "format_version": FORMAT_VERSION,
        "policy": run.label,
        "limit": learning.limit,
        "share": share,
        "floor": floor,
        "seeds": list(learning.seeds),
        "earlier_auctions": learning.settings.horizon,
        "later_auctions": scoring.settings.horizon,
        "intervals": scoring.intervals,
        "reference": {"policy": today.label},
        "scores": scores,
        "filling": filling,
        "warnings": warnings,
    }
    source = run.spec.options.get("path")
    return Exported(table, summary, (source,) if isinstance(source, Path) else ())


def _score(label: str, cell: Cell, today: Cell, sampling: Sampling) -> Row:
    """Compare a cell's calls and revenue with today's."""
    made = sampling.ratio(*(each.stats.block_calls.astype(float) for each in (cell, today)))
    ends = (made.value, made.high, made.low)
    revenue = float(cell.stats.revenue.mean())
    return {
        "policy": label,
        "calls": cell.calls,
        "denied": float(cell.stats.denied.mean()),
        "revenue": revenue,
        **Estimate(*(None if end is None else 1 - end for end in ends)).columns("calls_saved"),
        **sampling.ratio(cell.revenue, today.revenue).columns("revenue_kept"),
        "filled_share": float(cell.stats.filled_revenue.mean()) / revenue if revenue else None,
    }


def _split(keywords: dict[str, Any], split: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The environment keywords of each part. Neither part's bids are filled from the other's."""
    given = keywords.get("market")
    market = None if isinstance(given, str) else as_market(given)
    if not isinstance(market, ReplayMarket):
        raise CalloutError(
            "export needs a log, as in market=ReplayMarket(read_log(path)). `record_log` makes "
            "one from a simulated market."
        )
    slots = configure({"market": market, "horizon": keywords.get("horizon")})[1].horizon
    middle = round(real_number("split", split, 0, 1) * slots)
    if not 0 < middle < slots:
        raise CalloutError(
            f"A split of {split:g} leaves one part of the log's {slots:,} auctions empty. Choose "
            "one nearer to 0.5, or a longer log."
        )
    rules = {name: value for name, value in keywords.items() if name != "horizon"}
    earlier, later = market.between(0, middle), market.between(middle, slots)
    return rules | {"market": earlier}, rules | {"market": later}


def _plan_learning(
    keywords: dict[str, Any],
    share: float | None,
    cut: float | None,
    limit: str | None,
    seeds: int | Iterable[int],
) -> Experiment:
    if share is not None and cut is not None:
        raise CalloutError("share and cut both say how many calls to make. Give one of them.")
    if share is None and cut is None:
        if given := given_limits(keywords):
            # A share of 1 binds nothing, if it is put on a limit that has no quota.
            share, limit = 1.0, next((free for free in LIMITS if free not in given), limit)
        else:
            cut = _DEFAULT_CUT
    shares = None if share is None else [share]
    experiment = plan(keywords, shares=shares, cut=cut, limit=limit, seeds=seeds)
    whole_number("The number of seeds", len(experiment.seeds), 1, _MOST_SEEDS)  # one batch
    return experiment


def _floor(given: float | None, share: float) -> float:
    if given is None:
        return min(_DEFAULT_FLOOR, share / 10)
    if real_number("floor", given, 0, 1) > share:
        raise CalloutError(
            f"A floor of {given:g} alone makes more calls than the share of {share:g} allows. "
            "Lower the floor."
        )
    return float(given)
