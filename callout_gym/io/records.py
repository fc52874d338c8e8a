"""Reading the fields of a JSON object whose shape cannot be trusted.

A field of the wrong type counts as absent. Numbers are text here, as `json_values` leaves them.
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
    return value if isinstance(value, str) else ""


def code(record: Record, key: str) -> str:
    """A whole number as text, also where a table library has made `1.0` or `true` of 1."""
    return "1" if record.get(key) is True else text(record, key).removesuffix(".0")


def child(record: Record, *keys: str) -> Record:
    """The object at the end of `keys`, or an empty one."""
    for key in keys:
        value = record.get(key)
        if not isinstance(value, dict):
            return {}
        record = value
    return record


def children(record: Record, key: str) -> list[Record]:
    """The objects in a list."""
    value = record.get(key)
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def texts(record: Record, key: str) -> list[str]:
    """The strings and numbers in a list."""
    value = record.get(key)
    return [item for item in value if isinstance(item, str)] if isinstance(value, list) else []


def number(value: object) -> float:
    """The number in a text, or NaN, which is neither above nor below any other."""
    try:
        return float(value) if isinstance(value, str) else math.nan
    except ValueError:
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
