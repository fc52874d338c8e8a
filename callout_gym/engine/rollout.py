"""The rollout loop: a policy plays one episode on each lane, while observers take notes."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.engine.lanes import Frame, Lanes

Policy = Callable[[Floats32, Info], Array]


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
    slot, (obs, info) = 0, view(frame)
    for stop, index in heapq.merge(*schedules):
        for _ in range(slot, stop):
            frame, _ = lanes.step(policy(obs, info), shape)
            obs, info = view(frame)
        slot = stop
        observers[index].notify(stop, info)
