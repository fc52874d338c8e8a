from .base import BatchPolicy, Factory, LaneByLane, Policy, Seed, settings_of, split_info
from .foresight.network import HEAD_SHAPE, HIDDEN_SHAPE, SteeringWeights, rule_of
from .foresight.signals import LARGEST, SIGNALS
from .foresight.steered import CONTROLS, SteeredPlanner
from .network.checkpoint import DESCRIPTION, SIGNATURES, Checkpoint
from .network.extra_inputs import ExtraInputs, UsersInputs
from .network.inputs import MAX_RATE_AT_A_COST, N_INPUTS, network_inputs
from .network.loading import SHIPPED, spec_for
from .network.network import HIDDEN, Weights
from .network.policy import NetworkFactory
from .registry import build_policy, make_policy, spec_of, with_options
from .specs import BUILT_IN, ORACLES, PAPER_POLICIES, PolicySpec, Style

__all__ = [
    "BUILT_IN",
    "CONTROLS",
    "DESCRIPTION",
    "HEAD_SHAPE",
    "HIDDEN",
    "HIDDEN_SHAPE",
    "LARGEST",
    "MAX_RATE_AT_A_COST",
    "N_INPUTS",
    "ORACLES",
    "PAPER_POLICIES",
    "SHIPPED",
    "SIGNALS",
    "SIGNATURES",
    "BatchPolicy",
    "Checkpoint",
    "ExtraInputs",
    "Factory",
    "LaneByLane",
    "NetworkFactory",
    "Policy",
    "PolicySpec",
    "Seed",
    "SteeredPlanner",
    "SteeringWeights",
    "Style",
    "UsersInputs",
    "Weights",
    "build_policy",
    "make_policy",
    "network_inputs",
    "rule_of",
    "settings_of",
    "spec_for",
    "spec_of",
    "split_info",
    "with_options",
]
