"""Reading the fields of a JSON object whose shape cannot be trusted.

A field of the wrong type counts as absent. A number is text here, or an `int` if it is whole.
"""

import json
import math

MAX_NESTING = 100

Record = dict[str, object]

# Numbers stay text, so that a 19-digit id keeps every digit. NaN is how Python writes "missing".
DECODER = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda word: None if word == "NaN" else word
)


def text(record: Record, key: str) -> str:
    """A string or a number, or ""."""
    value = record.get(key)
    if type(value) is str:
        return value
    return str(value) if type(value) is int else ""


def code(record: Record, key: str) -> str:
    """A whole number as text, also where a table library has made `1.0` or `true` of 1."""
    value = record.get(key)
    if type(value) is str:
        return value.removesuffix(".0")
    return str(int(value)) if value is True or type(value) is int else ""


def child(record: Record, key: str, inner: str = "", innermost: str = "") -> Record:
    """The object at the end of these keys, or an empty one."""
    value = record.get(key)
    if type(value) is not dict:
        return {}
    return child(value, inner, innermost) if inner else value


def children(record: Record, key: str) -> list[Record]:
    """The objects in a list."""
    value = record.get(key)
    return [item for item in value if type(item) is dict] if type(value) is list else []


def texts(record: Record, key: str) -> list[str]:
    """The strings and numbers in a list."""
    value = record.get(key)
    if not isinstance(value, list):
        return []
    return [str(item) for item in value if type(item) in (str, int)]


def number(value: object) -> float:
    """The value of a number, or NaN, which is neither above nor below any other."""
    try:
        return float(value) if type(value) is str or type(value) is int else math.nan
    except (ValueError, OverflowError):
        return math.nan


def decoded(value: object) -> object:
    """The object or list that a string holds as JSON, or else `value` itself."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            return DECODER.decode(value)
        except json.JSONDecodeError:
            pass
    return value


def at_path(record: Record, path: str) -> object:
    """The value at a dotted path such as `device.geo.country`, or None.

    A key may itself hold dots, and an object on the way may be JSON in a string.
    """
    if path in record:
        return record[path]
    dot = path.find(".")
    while dot >= 0:
        inner = decoded(record.get(path[:dot]))
        if isinstance(inner, dict) and (value := at_path(inner, path[dot + 1 :])) is not None:
            return value
        dot = path.find(".", dot + 1)
    return None


def has_nested(record: Record) -> bool:
    """Whether any field is a list or an object."""
    return not {list, dict}.isdisjoint(map(type, record.values()))


def flattened(record: Record, prefix: str = "", depth: int = 1) -> Record:
    """The leaves of nested objects, under dotted names. A list is a leaf."""
    if depth > MAX_NESTING:
        raise RecursionError
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(flattened(value, f"{prefix}{key}.", depth + 1))
        else:
            flat[prefix + key] = value
    return flat
