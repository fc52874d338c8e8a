"""The rollout loop: a policy plays one episode on each lane, while observers take notes."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from callout_gym.core import Array, Floats32, Info, Ints, layout
from callout_gym.engine.lanes import Frame, Lanes

Policy = Callable[[Floats32, Info], Array]


class Buffers(NamedTuple):
    """Arrays that stay in place for a whole episode.

    A built-in policy may have a method `_bind(buffers)`. It returns a function without arguments
    that reads the first three and writes the action, which saves most of Python's work on each
    slot. The action is not checked, and `obs` does not hold the market's features.
    """

    obs: Floats32  # [lanes, values]
    slots: Ints  # [lanes]
    segments: Ints  # [lanes]
    action: Array  # [lanes, bidders] of int8


class Observer(NamedTuple):
    """A callback, and the points of an episode at which it is called.

    Attributes:
        stops: Numbers of slots played, rising from 0 (before the first) up to the horizon.
        notify: Called as `notify(stop, info)`, before the policy sees that `info`. Its `segment`
            and `reserve` are those of the coming slot, and the rest describes the last one.
    """

    stops: Iterable[int]
    notify: Callable[[int, Info], None]


def roll_out(
    lanes: Lanes,
    frame: Frame,
    policy: Policy,
    observers: Sequence[Observer] = (),
    view: Callable[[Frame], tuple[Floats32, Info]] | None = None,
) -> None:
    """Play the episodes that `lanes` has just begun, up to the horizon.

    Observers cost nothing between their stops. The totals are in `lanes.state` afterwards.

    Args:
        lanes: The engine, with every lane at slot 0.
        frame: The first observations, as `begin` or `reset` wrote them.
        policy: Maps `obs` and `info`, each with a leading lane axis, to lanes × bidders calls.
        observers: Those with a stop in common are called in this order.
        view: Makes `obs` and `info` from a frame, where less than `lanes.batch` gives will do.
    """
    shape = (lanes.settings.num_envs, lanes.settings.n_bidders)
    observers = [*observers, Observer([lanes.settings.horizon], lambda stop, info: None)]
    schedules = (zip(stops, itertools.repeat(index)) for index, (stops, _) in enumerate(observers))
    view = view or lanes.batch
    slot = 0
    (obs, info) = view(frame)
    decide = None
    action = np.zeros(shape, np.int8)
    if hasattr(policy, "_bind") and lanes.can_step_in_place:
        frame = Frame._make(part.copy() for part in frame)  # the first `info` is a view of it
        slots = lanes.state.counts[layout.SLOT]
        segments = lanes.state.counts[layout.SEGMENT]
        decide = policy._bind(Buffers(frame.obs.reshape(shape[0], -1), slots, segments, action))
    for stop, index in heapq.merge(*schedules):
        if decide is None:
            for _ in range(slot, stop):
                frame, _ = lanes.step(policy(obs, info), shape)
                obs, info = view(frame)
        elif stop > slot:
            lanes.step_in_place(decide, action.view(np.bool_).ravel(), frame, stop - slot)
            _, info = view(Frame(frame.obs, frame.called.copy(), frame.bids.copy()))
        slot = stop
        observers[index].notify(stop, info)
