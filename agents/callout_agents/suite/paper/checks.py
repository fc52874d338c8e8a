"""A claim is a list of checks, each a 95% interval over paired seeds."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from callout_agents.stats import Sampling
from callout_gym.core import Floats


class Check(NamedTuple):
    """One comparison: whether it came out as claimed, its name, and its figures as text."""

    passed: bool
    what: str
    figures: str


class Claim(TypedDict):
    """A row of `Reproduction.claims`, and of claims.json."""

    claim: str
    outcome: str  # "holds", "partly" or "fails"
    evidence: str
    test: str
    checks: list[dict[str, bool | str]]  # the fields of `Check`


class Ratio(NamedTuple):
    """An estimate of a ratio, with its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.3f} to {self.high:.3f})"


def ratio(samples: Floats, base: Floats) -> Ratio:
    """Estimate the ratio of the means. An unknown bound is 0 or infinity."""
    value, low, high = Sampling(np.ones(len(base)), 1).ratio(samples, base)
    return Ratio(
        np.nan if value is None else value,
        0.0 if low is None else low,
        np.inf if high is None else high,
    )


def typical_ratio(samples: Floats, base: Floats) -> Ratio:
    """The geometric mean of each seed's ratio, which one seed with a huge bid cannot dominate."""
    usable = (samples > 0) & (base > 0)
    if usable.sum() < 2:
        return Ratio(np.nan, 0.0, np.inf)
    logs = np.log(samples[usable] / base[usable])
    estimate = Sampling.mean_of(len(logs)).total(logs)
    return Ratio(*np.exp(np.array(estimate, float)).tolist())


def above(what: str, found: Ratio, bound: float = 1) -> Check:
    """Check that the whole interval lies above `bound`."""
    return Check(found.low > bound, what, str(found))


def below(what: str, found: Ratio, bound: float = 1) -> Check:
    """Check that the whole interval lies below `bound`."""
    return Check(found.high < bound, what, str(found))


def conclude(claim: str, test: str, checks: Sequence[Check]) -> Claim:
    """A claim holds if every check passes, fails if none does, and otherwise holds partly."""
    missed = [check for check in checks if not check.passed]
    outcome = "holds" if not missed else "fails" if len(missed) == len(checks) else "partly"
    shown = "; ".join(f"{check.what}: {check.figures}" for check in missed or checks)
    return {
        "claim": claim,
        "outcome": outcome,
        "evidence": f"{len(checks) - len(missed)} of {len(checks)} checks pass. "
        f"{'Not shown: ' if missed else ''}{shown}.",
        "test": test,
        "checks": [check._asdict() | {"passed": bool(check.passed)} for check in checks],
    }
