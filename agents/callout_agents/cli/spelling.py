"""How the command line spells the Python keywords that messages name."""

import shlex
from collections.abc import Mapping, Sequence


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
    name = "from" if name == "previous" else name  # which Python has taken
    return shlex.join([f"--{name.replace('_', '-')}", *words])


def command_with(argv: Sequence[str], keywords: Mapping[str, object]) -> str:
    """The command `callout *argv` with the flags for `keywords`, quoted for a shell."""
    words = list(argv)
    flags = []
    for name, value in keywords.items():
        if isinstance(value, Mapping):  # a pair that was typed already is changed where it stands
            pairs = dict(value)
            for at, word in enumerate(words):
                if (key := word.partition("=")[0]) != word and key in pairs:
                    words[at] = f"{key}={pairs.pop(key)}"
            flags += [as_flag(name, pairs)] if pairs else []
        else:
            flags.append(as_flag(name, value))
    return " ".join([shlex.join(["callout", *words]), *flags])
