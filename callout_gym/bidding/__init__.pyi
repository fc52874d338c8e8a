from .custom import AuctionResult, BiddingRule, checked_bids
from .forms import as_bidding, bidding_form, followers, require_fit
from .leaving import draw_participants, update_participation
from .rules import BuiltInRule
from .strategies import (
    N_SHADES,
    SHADING,
    STRATEGY,
    credit_shades,
    end_epochs,
    highest_bid,
    place_bids,
    scale_of,
)

__all__ = [
    "N_SHADES",
    "SHADING",
    "STRATEGY",
    "AuctionResult",
    "BiddingRule",
    "BuiltInRule",
    "as_bidding",
    "bidding_form",
    "checked_bids",
    "credit_shades",
    "draw_participants",
    "end_epochs",
    "followers",
    "highest_bid",
    "place_bids",
    "require_fit",
    "scale_of",
    "update_participation",
]
