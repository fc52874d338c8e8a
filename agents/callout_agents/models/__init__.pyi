from .bid_correlation import MAX_BIDDERS, BidCorrelation, reset_correlation, update_correlation
from .bid_model import BidModel, refit_model, reset_model, update_model
from .boosting import BoostedBidModel, Forecasts, Regression, reaches_reserve, regression_scores
from .change_detector import probability_if_changed
from .effects import Effects, n_inputs
from .encoding import (
    CALLED_TODAY,
    MUST_CALL,
    NO_NUMBER,
    RESERVE,
    SEGMENT,
    UNSEEN,
    Candidates,
    Column,
    Encoding,
    Feature,
    columns_of,
)
from .feature_model import (
    LOG_BID,
    LOG_ODDS,
    FeatureModel,
    feature_score,
    learn_answers,
    offer_slot,
    reset_features,
)
from .marginal_revenue import (
    CallSet,
    PriceGrid,
    add_bidder,
    build_grid,
    marginal_revenues,
    note_correlations,
    start_set,
)
from .reserve_effect import note_reserve
from .shrinkage import estimate
from .trees import Forest

__all__ = [
    "CALLED_TODAY",
    "LOG_BID",
    "LOG_ODDS",
    "MAX_BIDDERS",
    "MUST_CALL",
    "NO_NUMBER",
    "RESERVE",
    "SEGMENT",
    "UNSEEN",
    "BidCorrelation",
    "BidModel",
    "BoostedBidModel",
    "CallSet",
    "Candidates",
    "Column",
    "Effects",
    "Encoding",
    "Feature",
    "FeatureModel",
    "Forecasts",
    "Forest",
    "PriceGrid",
    "Regression",
    "add_bidder",
    "build_grid",
    "columns_of",
    "estimate",
    "feature_score",
    "learn_answers",
    "marginal_revenues",
    "n_inputs",
    "note_correlations",
    "note_reserve",
    "offer_slot",
    "probability_if_changed",
    "reaches_reserve",
    "refit_model",
    "regression_scores",
    "reset_correlation",
    "reset_features",
    "reset_model",
    "start_set",
    "update_correlation",
    "update_model",
]
