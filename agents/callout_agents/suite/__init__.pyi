from .benchmark import DEFAULT_POLICIES, blank_record
from .paper.reproduction import Reproduction, reproduce
from .results import BenchmarkResults, terminal_text
from .storage import FILE
from .tasks import chosen_tasks

__all__ = [
    "DEFAULT_POLICIES",
    "FILE",
    "BenchmarkResults",
    "Reproduction",
    "blank_record",
    "chosen_tasks",
    "reproduce",
    "terminal_text",
]
