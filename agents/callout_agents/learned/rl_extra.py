"""The packages of the `rl` extra, which the rest of the project does without."""

import importlib

from callout_gym import CalloutError


def require_extra(purpose: str, *modules: str) -> None:
    """Import `modules`, or give the command that installs them."""
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise CalloutError(
                f"{purpose} needs {module}, from the rl extra ({error}). "
                'In a clone of callout-gym, run `make train`, or: pip install ".[rl]"'
            ) from error
