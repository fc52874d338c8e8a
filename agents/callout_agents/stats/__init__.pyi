from .aggregates import interquartile_mean, mean_of_tasks, performance_profile
from .intervals import Estimate, Sampling, up_to_whole
from .skewed import skewed_ratio

__all__ = [
    "Estimate",
    "Sampling",
    "interquartile_mean",
    "mean_of_tasks",
    "performance_profile",
    "skewed_ratio",
    "up_to_whole",
]
