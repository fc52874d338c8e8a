"""Boosted trees: LightGBM trains them, and a kernel walks them.

LightGBM's own prediction costs more than a whole decision may, and a server should not need it.
So its text is read into full binary trees, which are walked without a branch.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym import CalloutError
from callout_gym.core import Floats, Floats32, inlined

DEPTH = 6
MAX_TREES = 1000  # in a file

_ROUNDS = 50
_PATIENCE = 5
_MIN_ROWS = 2000  # fewer leave the shrunken effects as they are
_CHECKED_SHARE = 0.15  # the latest rows, which say when to stop
_INNER = 2**DEPTH - 1
_NUMBERS = ("threshold", "leaf_value")
_FIELD = re.compile(r"^(\w+)=(.*?)\r?$", re.M)


class Forest(NamedTuple):
    """Full binary trees. The children of node `i` are `2i + 1` and `2i + 2`."""

    inputs: NDArray[np.uint32]  # [trees, 2^DEPTH - 1]: what each node tests
    thresholds: Floats  # likewise; a larger input goes right
    leaves: Floats  # [trees, 2^DEPTH]


def train_trees(inputs: Floats32, targets: Floats, offset: float, *, binary: bool) -> str:
    """Train trees on what the scores miss.

    Args:
        inputs: [rows, inputs] in order of time. The first column is the score to improve on.
        targets: [rows], 0 or 1 if `binary`, and otherwise log-bids.
        offset: added to each score in training only, to allow for sampled no-bids.
        binary: whether scores are log-odds.

    Returns:
        LightGBM's text, which is empty where trees do not improve on the latest rows.
    """
    if len(targets) < _MIN_ROWS or np.ptp(targets) == 0:
        return ""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise CalloutError(
            f"LightGBM could not be loaded ({error}). It needs the system's OpenMP library: "
            "install libgomp1 on Debian or Ubuntu, or run `brew install libomp` on macOS."
        ) from error
    parameters = {
        "objective": "binary" if binary else "l2",
        "learning_rate": 0.2,
        "num_leaves": 24,
        "max_depth": DEPTH,
        "min_data_in_leaf": 200,
        "lambda_l2": 50,
        "max_bin": 63,
        "use_missing": False,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,  # on a busy machine, two OpenMP threads took ten times as long
        "verbose": -1,
    }
    cut = round(len(targets) * (1 - _CHECKED_SHARE))
    scores = inputs[:, 0].astype(float) + offset
    earlier = lightgbm.Dataset(inputs[:cut], targets[:cut], init_score=scores[:cut])
    later = earlier.create_valid(inputs[cut:], targets[cut:], init_score=scores[cut:])
    stopping = lightgbm.early_stopping(_PATIENCE, verbose=False)
    booster = lightgbm.train(parameters, earlier, _ROUNDS, [later], callbacks=[stopping])
    scores = scores[cut:]
    targets = targets[cut:]
    before = np.logaddexp(0, scores) - targets * scores if binary else (targets - scores) ** 2
    (after,) = booster.best_score["valid_0"].values()
    return str(booster.model_to_string()) if after < before.mean() else ""


def first_trees(text: str, count: int) -> str:
    """The text of `train_trees` with only its first trees, which LightGBM still reads."""
    trees, end, rest = text.partition("end of trees")
    header, *blocks = trees.split("\nTree=")
    if count >= len(blocks) or not count:
        return text if count else ""
    header = re.sub(r"(?m)^tree_sizes=.*\n", "", header)
    return "\nTree=".join([header, *blocks[:count]]) + "\n" + end + rest


def read_trees(text: str, n_inputs: int) -> Forest:
    """Read the text of `train_trees`. Any other raises `ValueError`."""
    blocks = text.partition("end of trees")[0].split("\nTree=")[1:]
    if text and not (0 < len(blocks) <= MAX_TREES and "end of trees" in text):
        raise ValueError(f"it is not a whole LightGBM model of 1 to {MAX_TREES} trees")
    forest = Forest(
        np.zeros((len(blocks), _INNER), np.uint32),
        np.full((len(blocks), _INNER), np.inf),
        np.zeros((len(blocks), _INNER + 1)),
    )
    for tree, block in enumerate(blocks):
        try:
            _read_tree(dict(_FIELD.findall(block)), n_inputs, *(part[tree] for part in forest))
        except (KeyError, IndexError) as error:
            raise ValueError(f"tree {tree} is incomplete") from error
    if not np.all(abs(forest.leaves) < 1e3):
        raise ValueError("a leaf's value is out of range")
    return forest


def _read_tree(
    fields: dict[str, str],
    n_inputs: int,
    inputs: NDArray[np.uint32],
    thresholds: Floats,
    leaves: Floats,
) -> None:
    tested, left, right, kinds = (
        [int(word) for word in fields[name].split()]
        for name in ("split_feature", "left_child", "right_child", "decision_type")
    )
    cuts, values = ([float(word) for word in fields[name].split()] for name in _NUMBERS)
    if not all(0 <= index < n_inputs for index in tested) or set(kinds) - {0, 2}:
        raise ValueError("a tree tests something other than this model's inputs")
    nodes = [0 if tested else -1]  # LightGBM writes leaf `i` as `~i`
    for place in range(_INNER):
        node = nodes[place]
        nodes += [node, node] if node < 0 else [left[node], right[node]]
        if node >= 0:
            inputs[place] = tested[node]
            thresholds[place] = cuts[node]
    if max(nodes[_INNER:]) >= 0:
        raise ValueError(f"a tree is deeper than {DEPTH}")
    leaves[:] = [values[~node] for node in nodes[_INNER:]]


@inlined
def add_trees(forest: Forest, inputs: Floats32, nodes: NDArray[np.uint32], scores: Floats) -> None:
    """Add the trees' output for each row of `inputs` to `scores`. `nodes` is scratch space."""
    for tree in range(len(forest.leaves)):
        tested = forest.inputs[tree]
        thresholds = forest.thresholds[tree]
        for row in range(len(inputs)):
            nodes[row] = 0
        # Level by level over all rows, so that the processor overlaps their loads.
        for _ in range(DEPTH):
            for row in range(len(inputs)):
                node = nodes[row]
                nodes[row] = 2 * node + 1 + (inputs[row, tested[node]] > thresholds[node])
        for row in range(len(inputs)):
            scores[row] += forest.leaves[tree, np.uint32(nodes[row] - _INNER)]
