"""How the command line spells the Python keywords that messages name."""

import shlex
from collections.abc import Mapping


def as_flag(name: str, value: object) -> str:
    """Spell a keyword argument as the flag that sets it, quoted for a shell.

    Args:
        name: The keyword, such as `"columns"`.
        value: Its value. True and None give the flag alone.

    Returns:
        Text such as `--columns bid=cpm`, `--segment-by country device` or `--skip-bad-rows`.
    """
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, item in value.items()]
    elif isinstance(value, list | tuple):
        words = [str(item) for item in value]
    else:
        words = [] if value is None or value is True else [str(value)]
    return shlex.join([f"--{name.replace('_', '-')}", *words])
