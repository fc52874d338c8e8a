from .benchmark import benchmark_text, failure_sentences
from .columns import wrapped
from .export import distilled_lines
from .fit import fit_lines
from .inspection import describe_log
from .page import evaluation_page, image, render
from .plots import figures, overview, panels
from .readout import readout_text
from .style import PNG_SIGNATURE, add_legend, as_png, plot_style, styles_for
from .terminal import as_text
from .wording import amount, call_cost, change, counted, is_log

__all__ = [
    "PNG_SIGNATURE",
    "add_legend",
    "amount",
    "as_png",
    "as_text",
    "benchmark_text",
    "call_cost",
    "change",
    "counted",
    "describe_log",
    "distilled_lines",
    "evaluation_page",
    "failure_sentences",
    "figures",
    "fit_lines",
    "image",
    "is_log",
    "overview",
    "panels",
    "plot_style",
    "readout_text",
    "render",
    "styles_for",
    "wrapped",
]
