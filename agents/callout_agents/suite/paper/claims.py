"""The paper's claims, each with the test that decides it."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from callout_agents.evaluation import Results
from callout_agents.policies import PAPER_POLICIES
from callout_agents.suite.paper.checks import (
    Check,
    Claim,
    Ratio,
    above,
    below,
    conclude,
    ratio,
    typical_ratio,
)
from callout_agents.suite.paper.experiments import SHARES, Experiments, by_seed
from callout_gym.core import Floats, layout

_TIERS = (("sha",), ("bid",), ("rnk", "rvc", "gra"), ("spd", "win", "rqt", "bar"))


def judge_claims(runs: Experiments, times: pd.DataFrame) -> list[Claim]:
    """Test each claim on the experiments' results, and on the table of `running_times`."""
    claims = (
        (
            "ShA > BID > {RNK, RVC, GRA} > {SPD, WIN, RQT, BAR}",
            "In the default setting, each policy's score is above that of each in the next tier.",
            _order(runs),
        ),
        (
            "RVC, RNK, BID and ShA consistently beat both baselines",
            "The score is above the baseline's in all seven settings.",
            _beat_baselines(runs),
        ),
        (
            "WIN and SPD beat RQT most of the time",
            "Revenue is above RQT's in more than half of all settings and shares below 100%.",
            _mostly_beat_rqt(runs),
        ),
        (
            "ShA earns up to 50% more than RQT and 25% more than GRA",
            "At some share of the default setting, the ratio is above the one claimed.",
            _size_of_gain(runs),
        ),
        (
            "The order does not depend on the reserve, though BAR gains with it",
            "BAR aside, no two policies' scores swap places between reserves; and BAR's score "
            "over RQT's is higher at r = 5 than at r = 0.1.",
            _reserve(runs),
        ),
        (
            "Welfare is at least RQT's, except for BAR, and RNK at low shares",
            "In the default setting, mean welfare over the shares is above 99% of RQT's, and "
            "below RQT's for the exceptions. Low shares go up to 20%.",
            _welfare(runs),
        ),
        (
            "WIN, SPD and RVC fail to beat RQT at high shares",
            "Revenue is not above RQT's, at the highest share below 100% that a sweep of fixed "
            "thresholds reaches, nor at shares of 80% to 95% set directly.",
            _high_shares(runs),
        ),
        (
            "At high σ and low shares, welfare jumps",
            "At σ = 3 and shares up to 10%, welfare over RQT's is higher than at σ = 1, and "
            "welfare is higher than with everyone called.",
            _welfare_jump(runs),
        ),
        (
            "GRA, BAR, RNK and BID fall behind as σ grows",
            "The score over ShA's is lower at σ = 3 than at σ = 0.3.",
            _fall_behind(runs),
        ),
        (
            "As T grows, all but RQT converge to ShA",
            "At T = 1000 the score is above 98% of ShA's.",
            _converge(runs),
        ),
        (
            "The heuristics run faster than GRA",
            "With 100 bidders and a share of 10%, the time to decide is below GRA's.",
            _speed(times),
        ),
    )
    return [conclude(claim, test, list(checks)) for claim, test, checks in claims]


def _versus(results: Results, policy: str, base: str, *where: Any) -> Ratio:
    """The ratio of two policies' means. `where` is the measure and the shares of `by_seed`."""
    return ratio(by_seed(results, policy, *where), by_seed(results, base, *where))


def _relative(results: Results, policy: str, base: str, *where: Any) -> Floats:
    """The same ratio for each seed, or 0 where it has no value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = by_seed(results, policy, *where) / by_seed(results, base, *where)
    return np.where(np.isfinite(ratios), ratios, 0.0)


def _order(runs: Experiments) -> Iterator[Check]:
    for upper, lower in itertools.pairwise(_TIERS):
        for first, second in itertools.product(upper, lower):
            yield above(f"{first} over {second}", _versus(runs.default, first, second))


def _beat_baselines(runs: Experiments) -> Iterator[Check]:
    for policy, base in itertools.product(("rvc", "rnk", "bid", "sha"), ("rqt", "gra")):
        wins = sum(_versus(results, policy, base).low > 1 for results in runs.settings)
        count = len(runs.settings)
        yield Check(wins == count, f"{policy} over {base}", f"in {wins} of {count} settings")


def _mostly_beat_rqt(runs: Experiments) -> Iterator[Check]:
    verdicts = pd.concat([results.verdicts for results in runs.settings])
    for policy in ("win", "spd"):
        cells = verdicts[(verdicts["policy"] == policy) & (verdicts["share"] < 1)]
        wins = int((cells["gain_on_rqt_low"] > 0).sum())
        yield Check(2 * wins > len(cells), f"{policy} over rqt", f"in {wins} of {len(cells)} cases")


def _size_of_gain(runs: Experiments) -> Iterator[Check]:
    for base, claimed in (("rqt", 1.5), ("gra", 1.25)):
        ratios = {at: _versus(runs.default, "sha", base, "revenue", at, at) for at in SHARES}
        share, best = max(ratios.items(), key=lambda pair: pair[1].low)
        yield above(f"sha over {base}, at its best share of {share:.0%}", best, claimed)


def _reserve(runs: Experiments) -> Iterator[Check]:
    sweep = runs.sweeps["reserve"]
    swaps = []
    pairs = list(itertools.combinations([name for name in PAPER_POLICIES if name != "bar"], 2))
    for first, second in pairs:
        ratios = [_versus(results, first, second) for results in sweep.values()]
        if any(each.low > 1 for each in ratios) and any(each.high < 1 for each in ratios):
            swaps.append(f"{first} and {second}")
    figures = f"{len(swaps)} of {len(pairs)} pairs swap" + (f" ({', '.join(swaps)})" * bool(swaps))
    yield Check(not swaps, "the same order", figures)
    gain = typical_ratio(*(_relative(sweep[reserve], "bar", "rqt") for reserve in (5, 0.1)))
    yield above("bar's standing at r = 5 over that at r = 0.1", gain)


def _welfare(runs: Experiments) -> Iterator[Check]:
    def welfare(policy: str, *shares: float) -> Ratio:
        return _versus(runs.default, policy, "rqt", "welfare", *shares)

    for policy in ("gra", "sha", "win", "spd", "bid", "rvc"):
        yield above(f"{policy} at least rqt", welfare(policy), 0.99)
    yield above("rnk at least rqt at higher shares", welfare("rnk", 0.25, 1), 0.99)
    yield below("rnk below rqt at low shares", welfare("rnk", 0, 0.2))
    yield below("bar below rqt", welfare("bar"))


def _high_shares(runs: Experiments) -> Iterator[Check]:
    for policy, run in runs.thresholds.items():
        cases = {
            f"a fixed threshold that calls {run.share:.0%}": ratio(run.revenue, run.rqt_revenue),
            "80% to 95%": _versus(runs.default, policy, "rqt", "revenue", 0.8, 0.95),
        }
        for where, found in cases.items():
            yield Check(found.low <= 1, f"{policy} no better than rqt at {where}", str(found))


def _welfare_jump(runs: Experiments) -> Iterator[Check]:
    sweep = runs.sweeps["sigma"]
    low = ("welfare", 0, 0.1)
    for policy in ("sha", "bid", "rvc"):
        lead = typical_ratio(*(_relative(sweep[sigma], policy, "rqt", *low) for sigma in (3, 1)))
        yield above(f"{policy}'s lead at σ = 3 over that at σ = 1", lead)
        jump = typical_ratio(
            by_seed(sweep[3], policy, *low), by_seed(sweep[3], policy, "welfare", 1)
        )
        yield above(f"{policy} at low shares over calling everyone", jump)


def _fall_behind(runs: Experiments) -> Iterator[Check]:
    sweep = runs.sweeps["sigma"]
    for policy in ("gra", "bar", "rnk", "bid"):
        standing = typical_ratio(*(_relative(sweep[sigma], policy, "sha") for sigma in (3, 0.3)))
        yield below(f"{policy}'s standing at σ = 3 over that at σ = 0.3", standing)


def _converge(runs: Experiments) -> Iterator[Check]:
    for policy in PAPER_POLICIES:
        if policy not in ("rqt", "sha"):
            yield above(
                f"{policy} near sha", _versus(runs.sweeps["horizon"][1000], policy, "sha"), 0.98
            )


def _speed(times: pd.DataFrame) -> Iterator[Check]:
    table = times[times["bidders"] == 100].pivot(
        index="repeat", columns="policy", values="microseconds"
    )
    for policy in layout.METRICS:
        found = typical_ratio(table[policy].to_numpy(), table["gra"].to_numpy())
        yield below(f"{policy}'s time over gra's", found)
