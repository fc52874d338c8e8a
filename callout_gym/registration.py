"""The environment ids. Once released, an id's spaces and rules never change."""

from typing import Any

import gymnasium as gym

_SEGMENTED = {"market": {"kind": "segmented"}, "window": 1000, "bidder_quota": 100}
_REACTING = {"market": {"kind": "segmented", "n_bidders": 24, "n_segments": 8}, "horizon": 4000}

ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "Callout-v0": _SEGMENTED,
    "CalloutPaper-v0": {
        "market": {"kind": "lognormal"},
        "horizon": 100,
        "slot_quota": 10,
        "feedback": "full",
    },
    "CalloutSmall-v0": {
        "market": {"kind": "segmented", "n_bidders": 10, "n_segments": 4, "population_seed": 0},
        "horizon": 500,
        "window": 50,
        "bidder_quota": 15,
    },
    "CalloutStrategic-v0": {**_SEGMENTED, "retention": {}},
    "CalloutContext-v0": {
        "market": {"kind": "contextual"},
        "window": 1000,
        "total_quota": 3750,
        "auction": "first_price",
    },
    "CalloutShading-v0": {
        **_REACTING,
        "bidding": {"kind": "shading"},
        "window": 1000,
        "bidder_quota": 100,
        "auction": "first_price",
    },
    "CalloutBudgets-v0": {
        **_REACTING,
        "bidding": {"kind": "budgets"},
        "window": 100,
        "slot_quota": 4,
    },
    "CalloutGoals-v0": {**_REACTING, "bidding": {"kind": "goals"}, "window": 100, "slot_quota": 4},
}


def register_environments() -> None:
    """Make every id known to `gym.make` and `gym.make_vec`."""
    for name, keywords in ENVIRONMENTS.items():
        gym.register(
            name,
            entry_point="callout_gym.env:CalloutEnv",
            vector_entry_point="callout_gym.vector:CalloutVectorEnv",
            kwargs=keywords,
            # The environment checks order and actions itself, at less cost than these wrappers.
            order_enforce=False,
            disable_env_checker=True,
        )
