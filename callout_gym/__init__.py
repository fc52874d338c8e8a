"""An ad exchange that must choose whom to call, as a Gymnasium environment."""

import importlib
from typing import TYPE_CHECKING, Any

from callout_gym.bidding.custom import BiddingRule
from callout_gym.bidding.rules import Budgets, Goals, Shading
from callout_gym.core.draws import Draws
from callout_gym.core.errors import CalloutError
from callout_gym.core.retention import Retention
from callout_gym.core.settings import Settings
from callout_gym.env import CalloutEnv
from callout_gym.logs.bid_log import BidLog
from callout_gym.markets.base import Market, Slots
from callout_gym.markets.contextual import ContextualMarket
from callout_gym.markets.lognormal import LogNormalMarket
from callout_gym.markets.replay import ReplayMarket
from callout_gym.markets.segmented import SegmentedMarket
from callout_gym.registration import register_environments
from callout_gym.vector import CalloutVectorEnv

if TYPE_CHECKING:
    from callout_gym.reading.read import read_log, scan_log
    from callout_gym.reading.write import write_log

__all__ = [
    "BidLog",
    "BiddingRule",
    "Budgets",
    "CalloutEnv",
    "CalloutError",
    "CalloutVectorEnv",
    "ContextualMarket",
    "Draws",
    "Goals",
    "LogNormalMarket",
    "Market",
    "ReplayMarket",
    "Retention",
    "SegmentedMarket",
    "Settings",
    "Shading",
    "Slots",
    "read_log",
    "scan_log",
    "write_log",
]

# These need Arrow, which is slow to import and which stepping does not need.
_ON_FIRST_USE = {
    "read_log": "reading.read",
    "scan_log": "reading.read",
    "write_log": "reading.write",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


register_environments()
