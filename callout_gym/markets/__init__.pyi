from .base import (
    Block,
    Episode,
    LogNormalBids,
    Market,
    Sizes,
    block_size,
    checked_logged_calls,
    checked_sizes,
    is_steady,
    require_sizes,
)
from .forms import MarketForm, as_market, feature_names
from .lognormal_bids import draw_bids
from .replay import ReplayMarket
from .segmented import drifting_distributions

__all__ = [
    "Block",
    "Episode",
    "LogNormalBids",
    "Market",
    "MarketForm",
    "ReplayMarket",
    "Sizes",
    "as_market",
    "block_size",
    "checked_logged_calls",
    "checked_sizes",
    "draw_bids",
    "drifting_distributions",
    "feature_names",
    "is_steady",
    "require_sizes",
]
