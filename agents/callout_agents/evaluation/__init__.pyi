from .calibration import Rule
from .episodes import episode_statistics, play
from .evaluate import PolicyFailedWarning
from .experiment import Experiment, Lane, plan
from .outcomes import score_samples
from .outside_option import RIVAL, outside_option_of
from .presets import (
    NAMED_MARKETS,
    ask_for_the_auction,
    default_policies,
    default_seeds,
    environment_keywords,
)
from .recording import record_log
from .results import Results
from .runs import PolicyRun, labelled
from .savings import MIN_SAVING
from .scenarios import MAX_SLOTS, Scenarios, scenario_rules
from .shares import LIMITS, given_limits, no_quotas
from .storage import PAGE_SIGNATURE, SIGNATURES, as_csv
from .summary import package_versions
from .throttling import throttled
from .verdicts import judge
from .warnings import about_the_auction

__all__ = [
    "LIMITS",
    "MAX_SLOTS",
    "MIN_SAVING",
    "NAMED_MARKETS",
    "PAGE_SIGNATURE",
    "RIVAL",
    "SIGNATURES",
    "Experiment",
    "Lane",
    "PolicyFailedWarning",
    "PolicyRun",
    "Results",
    "Rule",
    "Scenarios",
    "about_the_auction",
    "as_csv",
    "ask_for_the_auction",
    "default_policies",
    "default_seeds",
    "environment_keywords",
    "episode_statistics",
    "given_limits",
    "judge",
    "labelled",
    "no_quotas",
    "outside_option_of",
    "package_versions",
    "plan",
    "play",
    "record_log",
    "scenario_rules",
    "score_samples",
    "throttled",
]
