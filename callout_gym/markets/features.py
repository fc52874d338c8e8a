"""The features that a market returns, in any accepted form, as checked arrays by name."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from callout_gym.core import Array, CalloutError, Floats, as_array, one_of, shown

Levels = Mapping[str, Sequence[str]]


def checked_levels(owner: str, given: object) -> dict[str, tuple[str, ...]]:
    """A market's `feature_levels`, as tuples of text."""
    if not isinstance(given, Mapping):
        raise CalloutError(
            f"{owner}'s feature_levels must be a dict such as {{'device': ['phone', 'tablet']}}, "
            f"not {shown(given)}."
        )
    found = {}
    for name, levels in given.items():
        is_list = isinstance(levels, Iterable) and not isinstance(levels, str)
        found[name] = tuple(map(str, levels)) if is_list else ()
        if not is_list or len(set(found[name])) < len(found[name]):
            raise CalloutError(
                f"{owner}'s feature_levels[{name!r}] must be a list of different names, "
                f"not {shown(levels)}."
            )
    return found


def checked_features(
    owner: str, given: object, shape: tuple[int, ...], levels: Levels
) -> dict[str, Floats]:
    """Check `Slots.features` or `Slots.bidder_features`.

    Args:
        owner: The name of the market's class.
        given: What it returned: None, arrays by name, or one array.
        shape: That of one feature: [slots] for the request's, [slots, bidders] for the bidders'.
        levels: The levels of each category.

    Returns:
        Each feature as float64 of that shape: a number, or a level's index. NaN is missing.
    """
    if given is None:
        return {}
    found = {}
    for name, values in _columns(owner, given, shape):
        what = f"{owner}'s feature {name!r}"
        if name in found:
            raise CalloutError(f"{what} is given twice. Rename one.")
        found[name] = np.broadcast_to(_as_numbers(what, values, levels.get(name)), shape)
    return found


def _columns(owner: str, given: Any, shape: tuple[int, ...]) -> Iterator[tuple[str, Array]]:
    """Yield each feature's name and values. A further axis holds features `name_0`, `name_1`…"""
    field = "feature" if len(shape) == 1 else "bidder_feature"
    is_table = isinstance(given, Mapping) or hasattr(given, "columns")
    named = [(name, given[name]) for name in getattr(given, "columns", given)] if is_table else []
    for name, values in named if is_table else [(field, given)]:
        if np.ma.isMaskedArray(values):
            values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
        array = as_array(values)
        if array.shape[:-1] == shape:
            yield from ((f"{name}_{at}", array[..., at]) for at in range(array.shape[-1]))
        elif array.shape == shape or (is_table and _is_constant(values, array, shape)):
            yield str(name) if is_table else f"{name}_0", array
        else:
            meaning = "one value for each slot" if len(shape) == 1 else "slots × bidders"
            found = f"shape {array.shape}" if array.ndim else shown(values)
            raise CalloutError(
                f"{owner}'s {field}s{f'[{name!r}]' if is_table else ''} must have shape {shape}, "
                f"{meaning}, or that and a last axis of features, not {found}."
            )


def _is_constant(values: object, array: Array, shape: tuple[int, ...]) -> bool:
    """Whether the values stand for every slot. Ragged rows, which have no shape, do not."""
    return array.shape == shape[1:] if array.ndim else not isinstance(values, list | tuple)


def _as_numbers(what: str, values: Array, levels: Sequence[str] | None) -> Floats:
    if values.dtype.kind in "OUT":
        indices = {str(level): index for index, level in enumerate(levels or ())}
        numbers = [_as_number(what, value, indices) for value in values.ravel().tolist()]
        values = np.reshape(numbers, values.shape)
    if values.dtype.kind not in "biuf":
        raise CalloutError(f"{what} must be numbers or the names of levels, not {values.dtype}.")
    values = values.astype(np.float64, copy=False)
    if levels is None:
        wrong = np.isinf(values)
        allowed = "finite"
    else:
        wrong = (values < 0) | (values >= len(levels)) | (np.floor(values) < values)
        allowed = f"an index into its {len(levels):,} feature_levels"
    if wrong.any():
        raise CalloutError(f"{what} must be {allowed}, or NaN if missing, not {values[wrong][0]}.")
    return values


def _as_number(what: str, value: Any, indices: Mapping[str, int]) -> float:
    if isinstance(value, str):
        if not indices:
            raise CalloutError(
                f"{what} holds text, such as {shown(value)}. List its levels in the market's "
                "feature_levels, as in feature_levels = {'device': ['phone', 'tablet']}."
            )
        return indices[one_of(f"level of {what},", value, indices)]
    if value is None or type(value).__name__ == "NAType":  # pandas is slow to import
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise CalloutError(f"{what} must be numbers or text, not {shown(value)}.") from error
