"""The `env` argument of `evaluate`: from an id or a function to the keywords of an experiment."""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import gymnasium as gym

from callout_gym import CalloutEnv, CalloutError, Settings
from callout_gym.core import one_of, shown
from callout_gym.engine import Exchange, keywords_of
from callout_gym.registration import ENVIRONMENTS

Env = gym.Env[Any, Any]
MakeEnv = Callable[..., Env]

# These only check or time what passes through them.
_WITHOUT_EFFECT = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
_QUOTAS = ("slot_quota", "bidder_quota", "total_quota")
_EXAMPLE = 'env=lambda **keywords: MyWrapper(gym.make("Callout-v0", **keywords))'


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A user's environment that has wrappers, so that each episode must be stepped through them.

    Attributes:
        function: Makes it, and takes the keywords that differ from its own.
        settings: Those of the environment that `function()` returns.
        names: The wrappers' classes, from the outside in.
    """

    function: MakeEnv
    settings: Settings
    names: tuple[str, ...]

    def make(self, wanted: Settings) -> Env:
        """Return a new environment that has the quotas of `wanted`."""
        quotas = {name: getattr(wanted, name) for name in _QUOTAS}
        changes = {name: q for name, q in quotas.items() if q != getattr(self.settings, name)}
        env = _made(self.function, changes)
        found = _inner(env).settings
        expected = replace(self.settings, **changes)
        for name, value in ((each.name, getattr(expected, each.name)) for each in fields(found)):
            # A user's bidding rule is a new object each time.
            if name != "bidding" and getattr(found, name) != value:
                env.close()
                raise CalloutError(
                    f"env returned an environment whose {name} is {shown(getattr(found, name))}, "
                    f"not {shown(value)}. It must return the same environment each time, and pass "
                    f"on the keywords that it gets, as in {_EXAMPLE}."
                )
        return env


class Described(NamedTuple):
    """An environment as the keywords of `CalloutEnv`, and its wrappers if it has any."""

    keywords: dict[str, Any]
    wrapped: Wrapped | None


def describe(env: str | MakeEnv, keywords: Mapping[str, Any]) -> Described:
    """Make the environment once, with the caller's other `keywords`, and see what it is."""
    function = _function(env)
    with closing(_made(function, keywords)) as made:
        inner = _inner(made)
        wrappers = layers(made)[:-1]
    exchange = exchange_of(inner)  # whose settings, unlike the public ones, have the whole rule
    own = keywords_of(exchange.market, exchange.settings)
    for wrapper in wrappers:
        if isinstance(wrapper, gym.wrappers.TimeLimit):
            own["horizon"] = min(own["horizon"], wrapper._max_episode_steps)
    acting = [layer for layer in wrappers if type(layer) not in _WITHOUT_EFFECT]
    if type(inner) is not CalloutEnv:  # a subclass may change as much as a wrapper does
        acting.append(inner)
    if not acting:
        return Described(own, None)
    bound = functools.partial(function, **keywords)
    names = tuple(type(layer).__name__ for layer in acting)
    return Described(own, Wrapped(bound, inner.settings, names))


def exchange_of(env: Env) -> Exchange:
    """Return the engine inside an environment, which keeps the accounts that wrappers cannot."""
    return _inner(env)._exchange


def layers(env: Env) -> list[Env]:
    """List the wrappers from the outside in, and last the environment inside them."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _function(env: object) -> MakeEnv:
    if isinstance(env, str):
        if env not in gym.registry:
            one_of("env", env, ENVIRONMENTS)
        return functools.partial(gym.make, gym.spec(env))  # workers lack what a user registered
    if not callable(env):
        raise CalloutError(
            f"env must be an id or a function that returns an environment, not {shown(env)}. "
            f"Each episode needs a new one, so write {_EXAMPLE}."
        )
    return env


def _made(function: MakeEnv, keywords: Mapping[str, Any]) -> Env:
    try:
        inspect.signature(function).bind(**keywords)
    except TypeError:
        cause = f"take {', '.join(keywords)}" if keywords else "be called without arguments"
        raise CalloutError(
            f"The function given as env cannot {cause}. Shares and other keywords reach the "
            f"environment through it, so write {_EXAMPLE}."
        ) from None
    env = function(**keywords)
    _inner(env)
    return env


def _inner(env: object) -> CalloutEnv:
    inner = layers(env)[-1] if isinstance(env, gym.Env) else None
    if not isinstance(inner, CalloutEnv):
        raise CalloutError(
            f"env must give a single callout environment, as gym.make does, not {shown(env)}. "
            "It may have Gymnasium wrappers. For speed use jobs, in place of a vector environment."
        )
    return inner
