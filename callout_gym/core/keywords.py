"""Checking keywords, so that a misspelt one gets the list of those that exist."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from callout_gym.core.errors import one_of

Class = TypeVar("Class", bound=type[Any])
Function = TypeVar("Function", bound=Callable[..., Any])


def check_keywords(owner: str, given: Iterable[str], *functions: Callable[..., Any]) -> None:
    """Refuse any of `given` that is not a keyword-only parameter of one of `functions`."""
    known = [parameter.name for function in functions for parameter in _keywords_of(function)]
    for name in given:
        one_of(f"{owner} keyword", name, known)


def keywords_only(cls: Class) -> Class:
    """Make a keyword-only dataclass raise `CalloutError` for an unknown keyword."""
    initialise = cls.__init__

    @functools.wraps(initialise)
    def checked(self: object, **keywords: Any) -> None:
        check_keywords(cls.__name__, keywords, initialise)
        initialise(self, **keywords)

    cls.__init__ = checked
    return cls


def shares_keywords(source: Callable[..., Any]) -> Callable[[Function], Function]:
    """Show the keyword-only parameters of `source` in place of a function's `**keywords`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        function.__signature__ = signature.replace(parameters=[*named, *_keywords_of(source), rest])
        return function

    return decorate


def _keywords_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def set_fields(frozen: object, **values: object) -> None:
    """Store checked values on a frozen dataclass while it is being built."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
