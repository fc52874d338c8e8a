"""Callout policies, and the framework that judges them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from callout_agents.evaluation.evaluate import evaluate as evaluate
    from callout_agents.evaluation.game import two_stage_game as two_stage_game
    from callout_agents.evaluation.recording import record_log as record_log
    from callout_agents.evaluation.results import Results as Results
    from callout_agents.learned.training import train as train
    from callout_agents.policies.registry import make_policy as make_policy
    from callout_agents.policies.scripted.score_policy import ScorePolicy as ScorePolicy
    from callout_agents.serving.shaper import Shaper as Shaper
    from callout_agents.shaping.estimate import estimate as estimate
    from callout_agents.shaping.export import export as export
    from callout_agents.shaping.fit import fit as fit
    from callout_agents.suite.benchmark import benchmark as benchmark
    from callout_agents.suite.paper.reproduction import reproduce as reproduce
    from callout_agents.suite.results import BenchmarkResults as BenchmarkResults
    from callout_agents.suite.tasks import TASKS as TASKS
    from callout_agents.suite.tasks import Task as Task

# Imported on first use, so that `callout --help` and a lone policy need neither pandas nor torch.
_MODULES = {
    "TASKS": "suite.tasks",
    "Task": "suite.tasks",
    "BenchmarkResults": "suite.results",
    "Results": "evaluation.results",
    "ScorePolicy": "policies.scripted.score_policy",
    "Shaper": "serving.shaper",
    "benchmark": "suite.benchmark",
    "estimate": "shaping.estimate",
    "evaluate": "evaluation.evaluate",
    "export": "shaping.export",
    "fit": "shaping.fit",
    "make_policy": "policies.registry",
    "record_log": "evaluation.recording",
    "reproduce": "suite.paper.reproduction",
    "train": "learned.training",
    "two_stage_game": "evaluation.game",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
