"""What `callout_agents` may import from inside the exchange. It is not public, and may change.

Nothing here loads pandas. The part that does is `log_toolkit`.
"""

from callout_gym.bidding.forms import as_bidding
from callout_gym.bidding.strategies import SHADING, highest_bid, scale_of
from callout_gym.core import layout
from callout_gym.core.bidding import ACTIVITY_FEATURES, Bidding
from callout_gym.core.compiling import allocating_kernel, fill, hot_kernel, inlined, kernel
from callout_gym.core.draws import below, bits, derive_key, uniform
from callout_gym.core.errors import (
    keyword,
    listed,
    one_of,
    printable,
    real_number,
    require_memory,
    shown,
    spelling_keywords,
    whole_number,
)
from callout_gym.core.keywords import check_keywords
from callout_gym.core.progress import Progress, no_progress, progress_bar
from callout_gym.core.settings import Features
from callout_gym.engine.auction import revenues
from callout_gym.engine.budget import (
    Budget,
    calls_now,
    calls_per_slot,
    read_budget,
    require_plain_observation,
    write_action,
)
from callout_gym.engine.calibration import LoggedCalls
from callout_gym.engine.configure import configure, contract_needs, keywords_of
from callout_gym.engine.exchange import Exchange, lane_seeds
from callout_gym.engine.lanes import Lanes
from callout_gym.engine.marginal import marginal_revenues
from callout_gym.engine.rollout import Buffers, Observer, roll_out
from callout_gym.engine.scores import ScoreRule
from callout_gym.engine.selection import keep_top, priority
from callout_gym.engine.state import SLOT_RECORD, State, bytes_per_lane
from callout_gym.engine.threads import most_threads, use_one_thread
from callout_gym.engine.throttle import throttle
from callout_gym.engine.unit_free import (
    N_BLOCKS,
    PACE,
    RATE,
    UnitFree,
    unit_free_space,
    write_unit_free,
)
from callout_gym.engine.windows import Windows, nanoseconds, windows_of
from callout_gym.io.blanks import NULL_WORDS, PADDING
from callout_gym.io.columns import plain
from callout_gym.io.files import (
    PathLike,
    as_cell,
    check_outputs,
    claimed,
    from_cell,
    locked,
    read_written,
    write_files,
)
from callout_gym.logs.bid_log import UNSEGMENTED, Log, Status, join_logs, take_slots, todays_calls
from callout_gym.logs.feature_values import (
    POOL,
    TIME_FEATURES,
    feature_value,
    interpret,
    segment_name,
    time_feature,
)
from callout_gym.logs.imputation import Imputer
from callout_gym.logs.prices import check_floors, count_bids_over_floors
from callout_gym.logs.propensities import LEAST_CHANCE, holdout_chances
from callout_gym.logs.schema import COLUMNS
from callout_gym.markets.base import Episode
from callout_gym.markets.forms import as_market
from callout_gym.markets.segmented import drifting_distributions
from callout_gym.registration import ENVIRONMENTS
