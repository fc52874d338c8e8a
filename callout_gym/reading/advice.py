"""One refusal for a log that needs several keywords, found by trying each fix on its first rows."""

from collections.abc import Callable
from typing import Any

from callout_gym.core import CalloutError, NeedsKeywords, fix_of, keyword
from callout_gym.reading.options import Options

_MAX_FIXES = 12


def with_every_cause(
    first: CalloutError, options: Options, auction_of: Callable[[Options], str | None]
) -> CalloutError:
    """Add to an error those that would follow it.

    Args:
        first: An error that keywords can fix.
        options: What it was raised with.
        auction_of: Reads the first rows, and gives the auction that they state.
    """
    causes = [str(first)]
    keywords: dict[str, Any] = {}
    error = first
    while fix_of(error) and len(causes) <= _MAX_FIXES:
        for name, value in fix_of(error).items():
            keywords[name] = keywords.get(name, {}) | value if isinstance(value, dict) else value
        try:
            auction = auction_of(options.with_keywords(keywords))
        except CalloutError as later:
            if fix_of(later) == fix_of(error):  # the guess was no help
                return first
            error = later
            causes.append(str(later))
        else:
            return NeedsKeywords(_message(causes, keywords), keywords, auction is None)
    return CalloutError(_message(causes, keywords))


def _message(causes: list[str], keywords: dict[str, Any]) -> str:
    if len(causes) == 1:
        return causes[0]
    lines = [f"{number}. {cause}" for number, cause in enumerate(causes, 1)]
    spelled = [keyword(name, value) for name, value in keywords.items()]
    together = (" " if spelled[0].startswith("-") else ", ").join(spelled)
    return "\n".join([f"{len(causes)} things are in the way.", *lines, f"Together: {together}"])
