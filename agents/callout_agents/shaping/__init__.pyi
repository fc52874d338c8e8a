from .distillation.exported import signature_of
from .fitting.fitted import SIGNATURES
from .simulation import exchange_days, ordinary_log, served_log
from .target_policies import open_policies

__all__ = [
    "SIGNATURES",
    "exchange_days",
    "open_policies",
    "ordinary_log",
    "served_log",
    "signature_of",
]
