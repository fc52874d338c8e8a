from .features import feature_column
from .formats.features import GROUP_KEY, HOLDOUT_GROUP, SHAPED_GROUP, STAND_INS
from .inspection import Inspection, inspect_log
from .quotas import read_quotas
from .read import ReadingKeywords, read_log
from .stream import LogStream
from .warnings import LOOKS_SAMPLED

__all__ = [
    "GROUP_KEY",
    "HOLDOUT_GROUP",
    "LOOKS_SAMPLED",
    "SHAPED_GROUP",
    "STAND_INS",
    "Inspection",
    "LogStream",
    "ReadingKeywords",
    "feature_column",
    "inspect_log",
    "read_log",
    "read_quotas",
]
