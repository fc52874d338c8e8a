from .isolation import Fault, run_isolated
from .pools import workers_for
from .workers import Workers, on_threads

__all__ = ["Fault", "Workers", "on_threads", "run_isolated", "workers_for"]
