"""`export`: learn a call table on the earlier part of a log, and score it on the later."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from callout_agents.estimators.evidence import Method
from callout_agents.estimators.scoring import Scorer
from callout_agents.evaluation.experiment import Experiment, plan
from callout_agents.evaluation.runs import policy_runs, reference_run
from callout_agents.evaluation.shares import LIMITS, given_limits
from callout_agents.evaluation.warnings import imputation_summary
from callout_agents.policies.shaper.shaper import Shaper
from callout_agents.policies.specs import BUILT_IN, CALL_TABLE
from callout_agents.policies.tables.call_table import FORMAT_VERSION, as_rows, read_call_table
from callout_agents.shaping.call_rates import measure_call_rates
from callout_agents.shaping.distilled.exported import ExportedShaper
from callout_agents.shaping.distilled.exporting import export_shaper
from callout_agents.shaping.exported import LIMITED_TABLE, TABLE, Exported, ExportSummary
from callout_agents.shaping.sources import NO_TIMES, Auction
from callout_agents.shaping.table_limits import fit_to_limits
from callout_agents.shaping.table_scores import Replayed, replay, score_calls, score_row, scorer_for
from callout_gym import CalloutError, ReplayMarket
from callout_gym.toolkit import (
    Log,
    PathLike,
    as_market,
    configure,
    keyword,
    progress_bar,
    real_number,
    whole_number,
)

_DEFAULT_CUT = 0.5
_DEFAULT_FLOOR = 0.01
_MOST_SEEDS = 100


@overload
def export(
    policy: Shaper | PathLike,
    *,
    format: str,
    log: Log | None = None,
    by: Sequence[str] | None = None,
    auction: str | None = None,
    progress: bool = False,
) -> ExportedShaper: ...
@overload
def export(policy: Any = "planner", *, format: None = None, **keywords: Any) -> Exported: ...


def export(
    policy: Any = "planner",
    *,
    format: str | None = None,
    log: Log | None = None,
    by: Sequence[str] | None = None,
    share: float | None = None,
    cut: float | None = None,
    limit: str | None = None,
    split: float = 0.5,
    floor: float | None = None,
    seeds: int | Iterable[int] = 1,
    progress: bool = False,
    **environment_keywords: Any,
) -> Exported | ExportedShaper:
    """Turn a shaper or a policy into a file to deploy, and score it on auctions that it never saw.

    With `format`, a shaper is distilled to what that format can test, and only `log`, `by`,
    `auction` and `progress` apply. Without it, a policy is frozen into a table by segment.

    Args:
        policy: with `format`, a shaper or its folder. Otherwise a name as `make_policy` takes it,
            a factory, or "logged".
        format: "table", "prebid-js", "prebid-server-java" or "prebid-server-go".
        log: with the shaper's features. Its last quarter scores the file. Without it, the file is
            made from the requests that the shaper stores, and is not scored.
        by: the features to test. The default is all that the format can, as far as they matter.
        share: the fraction of calling everyone, which sets `limit`.
        cut: in place of `share`, this fraction fewer calls than today. With neither, a quota
            given as a keyword is the only limit; without that too, the cut is 0.5.
        limit: "slot", "bidder" or "total".
        split: the part of the auctions, from the first on, that the policy runs on.
        floor: the least chance of a call: by default 0.01, or a tenth of the share if less.
        seeds: how many runs to average, from 0 on, or the seeds themselves.
        progress: whether to show progress on standard error.
        **environment_keywords: those of `CalloutEnv`. `market` must be a `ReplayMarket`, and
            `feedback` is "full" unless given. `auction` is the log's, and else the second price.

    Returns:
        The file, and its scores on the later part, by the best estimator that the log supports.
    """
    if format is not None:
        auction = environment_keywords.pop("auction", None)
        aims = {"share": share, "cut": cut, "limit": limit, "floor": floor}
        aims |= {"split": None if split == 0.5 else split, "seeds": None if seeds == 1 else seeds}  # type: ignore[dict-item]
        for name, value in (aims | environment_keywords).items():
            if value is not None:
                raise CalloutError(
                    f"{keyword(name)} does not apply to a shaper, which has its aim and limits "
                    "from fit. Leave it out."
                )
        return export_shaper(policy, format, log, by, auction, progress)
    if isinstance(policy, Shaper) or log is not None or by is not None:
        raise CalloutError(
            "A shaper, log and by need a format, as in export(shaper, format='table', log=log). "
            "Any other policy takes its log as market=ReplayMarket(log)."
        )
    earlier, later = _split(environment_keywords, split)
    kind = Auction.of(environment_keywords.get("auction"), later.log)
    rules = environment_keywords | {"auction": kind.name}
    rules.pop("horizon", None)
    # Offline every bid of the log can be learned from, and no exploring need end up in the table.
    offline = {"feedback": "full"} | rules | {"market": earlier}
    learning = _plan_learning(offline, share, cut, limit, seeds)
    (share,) = learning.shares
    rules |= {"market": later}
    scoring = plan(rules, shares=[share, 1.0], limit=learning.limit, seeds=learning.seeds)
    floor = _floor(floor, share)
    (run,) = policy_runs([policy], learning)
    scorer = scorer_for(later, kind.name)
    has_quotas = bool(set(given_limits(rules)) - {learning.limit})

    work = run.work(learning) + (2 + has_quotas) * len(scoring.seeds) * later.n_slots
    with progress_bar("Exporting", work, progress) as advance:
        rates = measure_call_rates(learning, run, advance)
        limited = learning.settings_at(share)
        table = as_rows(rates.segments, limited.bidder_names, fit_to_limits(rates, limited, floor))
        # The rounded rows, read as their file would be, so that no scratch file is needed.
        deployed = replace(CALL_TABLE, options={"path": table})
        calls = {
            TABLE: replay(scoring, deployed, 1.0, advance)
            if has_quotas
            else read_call_table(table, scoring.settings).probabilities,
            LIMITED_TABLE: replay(scoring, deployed, share, advance),
            "rqt": replay(scoring, BUILT_IN["rqt"], share, advance),
        }
    scores = score_calls(scorer, calls)
    rows = [
        score_row(scores, name, made.denied if isinstance(made, Replayed) else 0.0)
        for name, made in calls.items()
    ]
    summary: ExportSummary = {
        "format_version": FORMAT_VERSION,
        "estimates": scores.rows(TABLE),
        "assumption": scores.assumption(TABLE),
        "auction": kind.name,
        "auction_source": kind.source,
        "policy": run.label,
        "limit": learning.limit,
        "share": share,
        "floor": floor,
        "seeds": list(learning.seeds),
        "earlier_auctions": earlier.n_slots,
        "later_auctions": later.n_slots,
        "intervals": {"level": 0.95, "unit": "blocks", "samples": scores.totals.calls.shape[1]},
        "reference": {"policy": reference_run(scoring).label},
        "scores": rows,
        "filling": imputation_summary(learning, [rows[0]["filled_share"]]),
        "warnings": [*scores.warnings, *kind.warnings, *_warnings(scoring, scorer)],
    }
    source = run.spec.options.get("path")
    return Exported(table, summary, (source,) if isinstance(source, Path) else ())


def _warnings(scoring: Experiment, scorer: Scorer) -> Iterator[str]:
    block = next(scorer.log.blocks())
    if scorer.evidence.method is Method.IMPUTATION and not (
        block.features or block.bidder_features
    ):
        yield (
            "The skipped bids are imputed from the segment alone, which can be tens of points too "
            f"high. Name the columns that today's throttle reads, with {keyword('features')}."
        )
    yield from (*scorer.log.warnings, *scorer.evidence.warnings, *scoring.notes)
    if scorer.log.n_slots == 1:
        yield "1 auction gives no intervals. Use a log with more auctions."
    if scoring.settings.retention is not None:
        yield "Bidders could leave while the policy learned, but the score holds their bids fixed."
    if scoring.settings.auction == "first_price":
        yield "The score holds bids fixed, but first-price bidders shade more as rivals drop out."
    if scoring.market.timestamps is None:
        yield NO_TIMES


def _split(keywords: dict[str, Any], split: float) -> tuple[ReplayMarket, ReplayMarket]:
    """The earlier and the later auctions. Neither part's bids are filled from the other's."""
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
    return market.between(0, middle), market.between(middle, slots)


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
