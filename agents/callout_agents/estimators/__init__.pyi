from .balance import Balance
from .candidates import completed, sample
from .diagnostics import holdout_call_probabilities, in_holdout
from .drift import Drift
from .evidence import Absence
from .expected_revenue import RankedBids, expected_payments
from .imputation_check import check_imputation
from .imputation_evidence import caveat, statement, weigh_imputed_bids
from .rollout import RolloutCounts, shaped_auctions
from .scores import Scores, Totals
from .scoring import CallsOnBlock, Scorer, as_filters, group_starts
from .silences import Activity, Clock, Silence, Silences
from .splits import DAY, Split, Subset, alternate, numbered_blocks, split_log

__all__ = [
    "DAY",
    "Absence",
    "Activity",
    "Balance",
    "CallsOnBlock",
    "Clock",
    "Drift",
    "RankedBids",
    "RolloutCounts",
    "Scorer",
    "Scores",
    "Silence",
    "Silences",
    "Split",
    "Subset",
    "Totals",
    "alternate",
    "as_filters",
    "caveat",
    "check_imputation",
    "completed",
    "expected_payments",
    "group_starts",
    "holdout_call_probabilities",
    "in_holdout",
    "numbered_blocks",
    "sample",
    "shaped_auctions",
    "split_log",
    "statement",
    "weigh_imputed_bids",
]
