from .base import BatchPolicy, Factory, LaneByLane, Policy, Seed, settings_of, split_info
from .checkpoint import DESCRIPTION, SIGNATURES, Checkpoint, check_model_is_ours, read_sb3_model
from .foresight.network import HEAD_SHAPE, HIDDEN_SHAPE, SteeringWeights, rule_of
from .foresight.signals import LARGEST, SIGNALS
from .foresight.steered import CONTROLS, SteeredPlanner
from .network.extra_inputs import ExtraInputs, UsersInputs, market_inputs, unscaled_inputs
from .network.network import Weights
from .per_bidder.inputs import LARGEST_INPUT, n_call_inputs
from .per_bidder.mlp import ACTIVATIONS, MLP, Layer
from .per_bidder.policy import LARGEST_SCORE, ScoredCalls, with_constant
from .registry import build_policy, make_policy, spec_of, users_module, with_options
from .specs import BUILT_IN, ORACLES, PAPER_POLICIES, PolicySpec, Style
from .trained import SHIPPED, spec_for

__all__ = [
    "ACTIVATIONS",
    "BUILT_IN",
    "CONTROLS",
    "DESCRIPTION",
    "HEAD_SHAPE",
    "HIDDEN_SHAPE",
    "LARGEST",
    "LARGEST_INPUT",
    "LARGEST_SCORE",
    "MLP",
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
    "Layer",
    "Policy",
    "PolicySpec",
    "ScoredCalls",
    "Seed",
    "SteeredPlanner",
    "SteeringWeights",
    "Style",
    "UsersInputs",
    "Weights",
    "build_policy",
    "check_model_is_ours",
    "make_policy",
    "market_inputs",
    "n_call_inputs",
    "read_sb3_model",
    "rule_of",
    "settings_of",
    "spec_for",
    "spec_of",
    "split_info",
    "unscaled_inputs",
    "users_module",
    "with_constant",
    "with_options",
]
