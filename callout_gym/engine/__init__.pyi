from .auction import revenues
from .budget import (
    Budget,
    calls_now,
    calls_per_slot,
    observation_space,
    read_budget,
    require_plain_observation,
    write_action,
)
from .configure import KEYWORDS, contract_needs, keywords_of
from .exchange import Exchange, lane_seeds
from .lanes import Frame, Lanes
from .marginal import marginal_revenues
from .reacting import BidderStates
from .render import render_lanes
from .rollout import Buffers, Observer, roll_out
from .scores import ScoreRule
from .selection import keep_top, priority, sort_top
from .state import SLOT_RECORD, State, bytes_per_lane
from .threads import max_threads, use_one_thread
from .unit_free import N_BLOCKS, PACE, RATE, UnitFree, unit_free_space, write_unit_free
from .windows import Windows, nanoseconds, windows_of

__all__ = [
    "KEYWORDS",
    "N_BLOCKS",
    "PACE",
    "RATE",
    "SLOT_RECORD",
    "BidderStates",
    "Budget",
    "Buffers",
    "Exchange",
    "Frame",
    "Lanes",
    "Observer",
    "ScoreRule",
    "State",
    "UnitFree",
    "Windows",
    "bytes_per_lane",
    "calls_now",
    "calls_per_slot",
    "contract_needs",
    "keep_top",
    "keywords_of",
    "lane_seeds",
    "marginal_revenues",
    "max_threads",
    "nanoseconds",
    "observation_space",
    "priority",
    "read_budget",
    "render_lanes",
    "require_plain_observation",
    "revenues",
    "roll_out",
    "sort_top",
    "unit_free_space",
    "use_one_thread",
    "windows_of",
    "write_action",
    "write_unit_free",
]
