"""The slot just run, as text or as a picture. Neither shows more than `info` does."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import UNLIMITED, Bools, Floats, Info, Ints, Settings, printable
from callout_gym.engine.lanes import Frame, Lanes

_MAX_LINES = 30
_MAX_NAMED_TILES = 150
_STATES = {"not called": "#EEEEEE", "called, no bid": "#B0B0B0", "bid": "#56B4E9", "won": "#E69F00"}


class _View(NamedTuple):
    """What is drawn for one lane. Each array has a value for each bidder."""

    heading: str
    called: Bools
    bids: Floats
    winner: int
    left: Ints
    quota: Ints


def render_lanes(lanes: Lanes, frame: Frame) -> tuple[Any, ...]:
    draw = _as_text if lanes.settings.render_mode == "ansi" else _as_picture
    _, info = lanes.batch(frame)
    views = (_view(lanes, info, lane) for lane in range(lanes.settings.num_envs))
    return tuple(draw(lanes.settings, view) for view in views)


def _view(lanes: Lanes, batch: Info, lane: int) -> _View:
    settings = lanes.settings
    info = {key: values[lane] for key, values in batch.items()}
    first = f"Slot {info['slot']:,} of {settings.horizon:,}"
    result = "unsold"
    if info["winner"] >= 0:
        result = (
            f"bidder {settings.bidder_names[info['winner']]} won and paid {info['revenue']:.4g}"
        )
    first += f": {info['calls']} called, {info['denied']} denied, {result}"
    second = (
        f"Next: segment {settings.segment_names[info['segment']]}, reserve {info['reserve']:.4g}"
    )
    if info["slot"] == 0:
        first = "No slot has run yet"
    if info["slot"] == settings.horizon:
        second = "The episode has ended"
    state = lanes.state
    if state.lanes["total_quota"][lane] != UNLIMITED:
        second += f", {state.lanes['total_left'][lane]:,} calls left in the window"
    heading = printable(f"{first}\n{second}")
    bidders = state.bidders[lane]
    return _View(
        heading, info["called"], info["bids"], info["winner"], bidders["left"], bidders["quota"]
    )


def _as_text(settings: Settings, view: _View) -> str:
    called = sorted(np.flatnonzero(view.called).tolist(), key=lambda bidder: -view.bids[bidder])
    names = {bidder: printable(settings.bidder_names[bidder]) for bidder in called[:_MAX_LINES]}
    width = max(map(len, ["bidder", *names.values()]))
    lines = [view.heading]
    if called:
        lines.append(f"  {'bidder':<{width}}  {'bid':>9}  quota left")
    for bidder, name in names.items():
        bid = f"{view.bids[bidder]:.4g}" if view.bids[bidder] else "no bid"
        limited = view.quota[bidder] != UNLIMITED
        left = f"{view.left[bidder]}/{view.quota[bidder]}" if limited else "no limit"
        lines.append(
            f"  {name:<{width}}  {bid:>9}  {left:>10}{'  won' * int(bidder == view.winner)}"
        )
    if len(called) > _MAX_LINES:
        lines.append(f"  and {len(called) - _MAX_LINES} more")
    if settings.bidder_quota is not None:
        lines.append(
            f"{np.count_nonzero(view.left)} of {settings.n_bidders} bidders have quota left"
        )
    return "\n".join(lines) + "\n"


def _as_picture(settings: Settings, view: _View) -> NDArray[np.uint8]:
    """A tile for each bidder, over a bar of the quota that it has left."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    n = settings.n_bidders
    columns = math.ceil(math.sqrt(n * 1.3))
    y, x = np.divmod(np.arange(n), columns)
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    axes = figure.add_axes((0.02, 0.08, 0.96, 0.8), xlim=(0, columns), ylim=(y[-1] + 1, 0))
    axes.set_axis_off()

    def boxes(top: float, bottom: float, widths: Any, colours: Any) -> None:
        corners = [(x, y + top), (x + widths, y + top), (x + widths, y + bottom), (x, y + bottom)]
        axes.add_collection(
            PolyCollection(list(np.transpose(corners, (2, 0, 1))), facecolors=colours)
        )

    states = view.called * (1 + (view.bids > 0) + (np.arange(n) == view.winner))
    boxes(0.0, 0.74, 0.92, np.array(list(_STATES.values()))[states])
    boxes(0.77, 0.87, 0.92 * view.left / np.maximum(view.quota, 1), "#333333")
    plain: dict[str, Any] = {"parse_math": False, "va": "center"}
    for bidder in range(n if n <= _MAX_NAMED_TILES else 0):
        label = printable(settings.bidder_names[bidder])[: 80 // columns]
        label += f"\n{view.bids[bidder]:.3g}" if states[bidder] > 1 else ""
        size = min(11, 7 + 12 // columns)
        axes.text(x[bidder] + 0.46, y[bidder] + 0.39, label, ha="center", size=size, **plain)
    figure.text(0.02, 0.94, view.heading, size=10, **plain)
    keys = [
        Patch(color=colour, label=name)
        for name, colour in (_STATES | {"quota left": "#333333"}).items()
    ]
    figure.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, fontsize=9)
    canvas: Any = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing")
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
