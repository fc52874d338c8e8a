from .benchmark import DEFAULT_POLICIES
from .paper.reproduction import Reproduction, reproduce
from .results import BenchmarkResults, require_mergeable, terminal_text
from .storage import FILE
from .tasks import chosen_seeds

__all__ = [
    "DEFAULT_POLICIES",
    "FILE",
    "BenchmarkResults",
    "Reproduction",
    "chosen_seeds",
    "reproduce",
    "require_mergeable",
    "terminal_text",
]
