"""The hyperparameters of SB3's algorithms, as values and as the text that RL Zoo takes."""

import ast
import inspect
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from callout_agents.policies import users_module
from callout_gym import CalloutError
from callout_gym.core import keyword, one_of, real_number, shown, whole_number

_ON_POLICY = {"n_envs": 16, "gamma": 0.0, "policy_kwargs": {"net_arch": [32, 32]}}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": _ON_POLICY
    | {"n_steps": 32, "batch_size": 2560, "n_epochs": 1, "learning_rate": "lin_0.003"},
    "a2c": _ON_POLICY | {"n_steps": 8, "learning_rate": "lin_0.003"},
    "sac": _ON_POLICY
    | {"batch_size": 1024, "buffer_size": 200_000, "learning_rate": 0.003, "ent_coef": 0.003},
}
_SET_BY_TRAIN = {"self", "policy", "env", "seed", "device", "tensorboard_log", "_init_setup_model"}
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_MAY_BE_ZERO = ("verbose", "learning_starts", "gradient_steps", "sde_sample_freq")
_NOT_STORED = "not stored: "


def from_words(words: Iterable[str]) -> dict[str, Any]:
    """Read words such as `gamma:0.9` and `policy_kwargs:dict(net_arch=[64])`. None is run."""
    found = {}
    for word in words:
        name, colon, text = word.partition(":")
        try:
            if not colon:
                raise ValueError
            found[name] = _value(ast.parse(text.strip(), mode="eval").body)
        except (ValueError, TypeError, SyntaxError, RecursionError):
            if not re.fullmatch(r"lin_[\d.e-]+|auto_[\d.]+", text):
                raise CalloutError(
                    f"{shown(word)} is not NAME:VALUE. A value is a number, text, a list, "
                    "dict(...), a class such as nn.ReLU, or a falling rate such as lin_0.003."
                ) from None
            found[name] = text
    return found


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "dict" and not node.args:
        return {each.arg: _value(each.value) for each in node.keywords}
    if isinstance(node, ast.Dict):
        return {_value(k): _value(v) for k, v in zip(node.keys, node.values, strict=True) if k}
    if isinstance(node, ast.List):
        return [_value(each) for each in node.elts]
    if isinstance(node, ast.Name | ast.Attribute):
        name = ast.unparse(node)
        return _WORDS.get(name, name)
    return ast.literal_eval(node)


def check_names(algorithm: type, given: Mapping[str, Any]) -> None:
    """Refuse a name that the algorithm lacks, and a stored value that must be given again."""
    names = [name for name in inspect.signature(algorithm).parameters if name not in _SET_BY_TRAIN]
    for name, value in given.items():
        one_of(f"hyperparameter of {algorithm.__name__}", name, ["n_envs", *names])
        if _NOT_STORED in repr(value):
            raise CalloutError(
                f"The checkpoint's {name} was an object of your own, which it does not store. "
                f"Give it again in {keyword('hyperparams')}."
            )


def checked_values(algorithm: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Hold each value to the kind of SB3's default, since a wrong one fails late, or never."""
    values = {}
    for name, value in as_arguments(given).items():
        usual = inspect.signature(algorithm).parameters[name].default
        if name == "train_freq" and isinstance(value, list | tuple):
            value = tuple(value)  # a checkpoint stores a list
        elif isinstance(usual, bool):
            if not isinstance(value, bool):
                raise CalloutError(f"{name} must be True or False, not {shown(value)}.")
        elif isinstance(usual, int):
            is_whole = isinstance(value, float) and value.is_integer()  # as 1e3 is
            least = -1 if name in _MAY_BE_ZERO else 1
            value = whole_number(name, int(value) if is_whole else value, least)
        elif isinstance(usual, float) and not callable(value):
            value = real_number(name, value)
        values[name] = value
    return values


def as_arguments(value: Any) -> Any:
    """Turn "nn.ReLU" into that class, and "lin_0.003" into a rate that falls to 0."""
    if isinstance(value, Mapping):
        return {name: as_arguments(each) for name, each in value.items()}
    if isinstance(value, str) and (found := re.fullmatch(r"(?:torch\.|th\.)?nn\.(\w+)", value)):
        return getattr(nn, found[1])
    if isinstance(value, str) and value.startswith("lin_"):
        first = float(value.removeprefix("lin_"))
        return lambda remaining: first * max(remaining, 0.0)
    return value


def as_json(value: Any) -> Any:
    """The form in which a checkpoint records a value."""
    if isinstance(value, Mapping):
        return {str(name): as_json(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if isinstance(value, type) and value.__module__.startswith("torch.nn."):
        return f"nn.{value.__name__}"
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, str | int | None) or (isinstance(value, float) and abs(value) < 1e300):
        return value
    return _NOT_STORED + getattr(value, "__name__", type(value).__name__)


def named_callback(name: str) -> Any:
    """Make the callback that `module.Class` names."""
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(users_module(module), attribute)()
    except (AttributeError, TypeError) as error:
        raise CalloutError(
            f"Cannot make the callback {shown(name)}: {error}. Name a class that takes no "
            "arguments, as module.Class."
        ) from error
