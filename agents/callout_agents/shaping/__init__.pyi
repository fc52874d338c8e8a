from .distillation.exported import signature_of
from .fitting.fitted import SIGNATURES
from .fitting.objectives import Objective
from .fitting.refresh import KeepServingError
from .simulation import exchange_days, ordinary_log, served_log
from .target_policies import open_policies, open_policy

__all__ = [
    "SIGNATURES",
    "KeepServingError",
    "Objective",
    "exchange_days",
    "open_policies",
    "open_policy",
    "ordinary_log",
    "served_log",
    "signature_of",
]
