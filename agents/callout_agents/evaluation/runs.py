"""`PolicyRun`: one of the policies that an evaluation runs, under its label."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.policies import BUILT_IN, ORACLES, PolicySpec, build_policy, spec_of
from callout_gym import CalloutError
from callout_gym.core import one_of


class PolicyError(CalloutError):
    """A user's policy failed. The message and `__cause__` are the error that it raised."""


@dataclass(frozen=True, eq=False)
class PolicyRun:
    """A policy as it takes part in an experiment."""

    spec: PolicySpec
    label: str = ""
    argument: str | None = None  # the text that it was given as
    warnings: tuple[str, ...] = ()  # the policy's `warnings` about this market, if it has any

    @property
    def throttles_itself(self) -> bool:
        """Whether it was read from a file that fixes its calls, as a table or a shaper is."""
        return "path" in self.spec.options and not self.spec.reads_history

    def lanes(self, experiment: Experiment) -> list[Lane]:
        """List its episodes seed by seed, so that neighbouring lanes can share their draws."""
        shares = [None] if self.spec.ignores_limits else experiment.shares
        return [Lane(share, seed) for seed in experiment.seeds for share in shares]

    def n_lanes(self, experiment: Experiment) -> int:
        """Count its episodes without listing them."""
        return len(experiment.seeds) * (1 if self.spec.ignores_limits else len(experiment.shares))

    def work(self, experiment: Experiment) -> int:
        """Return its slots times their cost, which is the unit of progress."""
        return self.spec.cost * self.n_lanes(experiment) * experiment.settings.horizon

    @contextmanager
    def catching_errors(self) -> Iterator[None]:
        """Turn whatever a user's policy raises, `sys.exit()` included, into a `PolicyError`."""
        try:
            yield
        except BaseException as error:
            if not self.spec.is_users or isinstance(error, KeyboardInterrupt):
                raise
            kind = "" if isinstance(error, CalloutError) else f"{type(error).__name__}: "
            raise PolicyError(f"{kind}{error}") from error


def policy_runs(policies: Any, experiment: Experiment) -> list[PolicyRun]:
    """Check the `policies` argument of `evaluate`, and return a run for each policy."""
    return [_checked_run(label, given, experiment) for label, given in labelled(policies).items()]


def labelled(policies: Any) -> dict[str, Any]:
    """Key one policy, several, or a mapping of them, by the labels that results give them."""
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else ((p, p) for p in policies)
    found: dict[str, Any] = {}
    for key, given in pairs:
        label = _label(key)
        if label in found:
            raise CalloutError(f"The policy {label!r} is given twice. Give each one once.")
        found[label] = given
    if not found:
        raise CalloutError("There is no policy to evaluate. Name one, such as 'sha'.")
    return found


def reference_run(experiment: Experiment) -> PolicyRun:
    """Return today's calls, which savings are measured from: those logged, else everyone."""
    name = "logged" if experiment.knows_calls else "all"
    return PolicyRun(replace(BUILT_IN[name], ignores_limits=True), name)


def oracle_runs(names: Iterable[str], experiment: Experiment) -> list[PolicyRun]:
    """Check the `yardsticks` argument of `evaluate`, and return a run for each oracle."""
    runs = []
    for name in dict.fromkeys([names] if isinstance(names, str) else names):
        spec = BUILT_IN[one_of("yardstick", name, ORACLES)]
        for share in experiment.shares:
            spec.load("check")(experiment.market, experiment.settings_at(share))
        runs.append(PolicyRun(spec, name))
    return runs


def _label(given: Any) -> str:
    text = getattr(given, "__name__", type(given).__name__) if callable(given) else str(given)
    return text.encode(errors="backslashreplace").decode()  # a file's name may not be UTF-8


def _checked_run(label: str, given: Any, experiment: Experiment) -> PolicyRun:
    if given == "logged" and experiment.knows_calls:
        return PolicyRun(BUILT_IN[given], label, given)
    spec = spec_of(given)
    warnings = ()
    if not spec.is_users:  # so that a bad option or file stops the evaluation before it starts
        policy = build_policy(spec, experiment.settings_at(experiment.shares[0]), 0)
        warnings = getattr(policy, "warnings", ())
    return PolicyRun(spec, label, None if callable(given) else str(given), warnings)
