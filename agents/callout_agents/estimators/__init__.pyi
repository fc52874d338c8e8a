from .balance import Balance
from .candidates import completed, sample
from .diagnostics import in_holdout
from .drift import Drift
from .evidence import Absence
from .imputation_check import check_imputation
from .imputation_evidence import caveat, statement, weigh_imputed_bids
from .rollout import RolloutCounts, shaped_auctions
from .scores import Scores, Totals
from .scoring import CallsOnBlock, Scorer, as_filters, group_starts
from .splits import DAY, Split, Subset, alternate, numbered_blocks, split_log

__all__ = [
    "DAY",
    "Absence",
    "Balance",
    "CallsOnBlock",
    "Drift",
    "RolloutCounts",
    "Scorer",
    "Scores",
    "Split",
    "Subset",
    "Totals",
    "alternate",
    "as_filters",
    "caveat",
    "check_imputation",
    "completed",
    "group_starts",
    "in_holdout",
    "numbered_blocks",
    "sample",
    "shaped_auctions",
    "split_log",
    "statement",
    "weigh_imputed_bids",
]
