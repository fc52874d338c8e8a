"""How plots look. A policy is told by its marker and dashes as well as by its colour."""

import functools
import io
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from callout_agents.policies import BUILT_IN, Style
from callout_agents.report.wording import short

_OTHER_COLOURS = ("#117733", "#CC3311", "#EE3377", "#6699CC", "#997700", "#663333", "#225555")
_OTHER_MARKERS = ("d", "X", "P", "H", "8")
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans", "PingFang SC", "Hiragino Sans", "Microsoft YaHei"),
    *("Malgun Gothic", "Nirmala UI", "Arial Unicode MS", "Noto Sans Devanagari", "Noto Sans Thai"),
)
# Our mark, or what tells the PNGs of 0.1.0 from other Matplotlib files: 130 dots an inch.
PNG_SIGNATURE = rb"Software\0(callout-gym|Matplotlib.*pHYs\0\0\x13\xfe)"


def styles_for(policies: Mapping[str, str | None]) -> dict[str, Style]:
    """From labels and their built-in names. A built-in policy looks the same in every report."""
    others = map(Style, itertools.cycle(_OTHER_COLOURS), itertools.cycle(_OTHER_MARKERS))
    styles: dict[str, Style] = {}
    for label, name in sorted(policies.items(), key=lambda pair: pair[0] != pair[1]):
        style = BUILT_IN[name].style if name in BUILT_IN else None
        styles[label] = style if style and style not in styles.values() else next(others)
    return {label: styles[label] for label in policies}


def plot_style() -> Any:
    """A context in which to build figures."""
    return matplotlib.rc_context(
        {
            "font.family": _fonts(),
            "font.size": 10.5,
            "text.parse_math": False,  # a name may hold dollar signs
            "text.usetex": False,
            "axes.titlesize": 11.5,
            "axes.titleweight": "bold",
            "axes.titlelocation": "left",
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.formatter.useoffset": False,
            "grid.color": "#E6E6E6",
            "lines.linewidth": 1.5,
            "lines.markersize": 4.5,
            "figure.constrained_layout.use": True,
        }
    )


def add_legend(figure: Figure, styles: Mapping[str, Style], max_columns: int = 5) -> None:
    """Below the plot, which keeps its size."""
    labels = [short(label) for label in styles]
    room = figure.get_figwidth() * 13.2 // (max(map(len, labels)) + 6)
    columns = int(max(1, min(max_columns, room)))
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(labels) // columns))
    handles = [Line2D([], [], **style._asdict()) for style in styles.values()]
    legend = figure.legend(
        handles,
        ["label"] * len(labels),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9.5,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # given directly, one that starts with an underscore may be dropped


def name_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Label the y axis with one row for each, from the top down."""
    names = [short(label) for label in labels]
    axes.set_yticks(range(len(labels)), names, parse_math=False, fontfamily=_fonts())
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)


def as_svg(figure: Figure) -> bytes:
    """Text stays text, so the browser draws any script that it has a font for."""
    out = io.BytesIO()
    options: Any = {"svg.fonttype": "none", "svg.hashsalt": "callout-gym"}
    with plot_style(), matplotlib.rc_context(options), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not")
        figure.savefig(out, format="svg", metadata={"Date": None})
    return out.getvalue()


def as_png(figure: Figure) -> bytes:
    out = io.BytesIO()
    with plot_style():
        figure.savefig(out, format="png", dpi=130, metadata={"Software": "callout-gym"})
    return out.getvalue()


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.fontManager.get_font_names())
    return ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed), "sans-serif"]
