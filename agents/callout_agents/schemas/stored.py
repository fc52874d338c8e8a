"""Reading a stored JSON file as the type that describes it."""

import json
from typing import Annotated, Any, TypeVar

import msgspec

from callout_gym import CalloutError

Form = TypeVar("Form")


class NewerFormat(CalloutError):
    """A file that a later release wrote, which is not damaged."""


class _Versioned(msgspec.Struct):
    format_version: Annotated[int, msgspec.Meta(ge=1)]


def parse_stored(data: bytes | str, max_version: int, holder: str) -> Any:
    """Parse a file that has a `format_version`, and refuse one from a later release.

    Args:
        data: The file. Python parses it, since msgspec refuses the escapes that stand for a file
            name that is not UTF-8.
        max_version: The latest format that this release reads.
        holder: The start of the refusal, such as "results/ holds a checkpoint".
    """
    fields = json.loads(data)
    json.dumps(fields, allow_nan=False)  # Python reads NaN, which JSON lacks
    version = as_type(fields, _Versioned).format_version
    if version > max_version:
        raise NewerFormat(
            f"{holder} of format {version}, but this version reads formats up to {max_version}. "
            "Upgrade callout-gym."
        )
    return fields


def as_type(fields: object, form: type[Form]) -> Form:
    """Convert parsed JSON to `form`, or raise a `ValueError` that names the field at fault."""
    try:
        return msgspec.convert(fields, form)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from error
