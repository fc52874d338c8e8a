"""From a shaper and a sample of requests to the text of a file that makes as many calls."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation import as_csv
from callout_agents.models import Candidates
from callout_agents.serving import (
    DEFAULT,
    GO,
    JAVA,
    JS,
    SYNCED,
    TABLE,
    Key,
    ShaperModel,
    Traffic,
    keyed_rows,
    rules_text,
)
from callout_agents.shaping.distillation.allocation import CallBudget, allocate
from callout_agents.shaping.distillation.tree import Leaves, TreeRows, grow
from callout_gym.core import Floats, Ints, as_cell

# Prebid.js runs every rule set for each bidder of each ad unit, after the page has loaded them.
MAX_BYTES = {TABLE: 1_000_000, JS: 50_000, JAVA: 250_000, GO: 250_000}
_DECIMALS = 4
_WORTH_CALLING = 2.0  # in prices per call: the tree need not tell higher values apart
_MAX_EXAMPLES = 1_500_000
_HALVINGS = 7
_MIN_THRESHOLD = 1e-7  # as a part of the whole squared error


class Draft(NamedTuple):
    """A file, and what is known of it without a log."""

    text: str
    keys: Sequence[Key]
    cells: int
    holdout: float
    share: float  # of the calls of calling everyone, on the sample
    shaper_share: float


def distil(
    model: ShaperModel,
    rows: Candidates,
    target: str,
    keys: list[Key],
    keep: bool,
    max_shares: Mapping[str, float],
) -> Draft:
    """Write the finest file that fits `MAX_BYTES`.

    Args:
        model: The shaper.
        rows: The requests to learn from. No bid is read.
        target: One of `FORMATS`.
        keys: What it may test, in order.
        keep: Whether a table keeps the column of a key that makes no difference.
        max_shares: The most calls for some bidders, as a part of all auctions.

    Returns:
        The file.
    """
    log_values = model.log_values(rows)
    known = _examples(rows)
    wanted = model.pricing.probabilities(log_values, rows)[known]
    in_holdout = model.pricing.in_holdout(wanted, rows.bidders[known])
    bidders = rows.bidders[known].astype(np.int64)
    n = len(model.bid_model.encoding.bidder_names)
    log_ratios = log_values[known] - model.pricing.log_prices[bidders]
    targets = np.exp(np.minimum(log_ratios, np.log(_WORTH_CALLING)))
    codes = [key.codes(rows.levels)[known] for key in keys]
    sample = TreeRows(codes, bidders, n, np.exp(log_values[known]), targets)
    total = float(np.sum(model.holdout * in_holdout + (1 - model.holdout) * wanted))
    is_chosen = (rows.bidders >= 0) & ~rows.must_call
    scale = len(known) / max(rows.calls.shares[is_chosen].sum(), 1e-9)
    budget = _budget(model, rows, bidders, scale * rows.n_requests, total, max_shares)
    writer = _Writer(model, target, keys, keep, budget, scale * rows.calls.shares.sum())

    draft = writer.draft(grow(sample, 0.0))
    if len(draft.text) > MAX_BYTES[target]:
        high = float(np.log(targets.var() * len(targets) + 1e-9))
        low = high + np.log(_MIN_THRESHOLD)
        draft = writer.draft(grow(sample, np.inf))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            finer = writer.draft(grow(sample, np.exp(middle)))
            if len(finer.text) <= MAX_BYTES[target]:
                high = middle
                draft = finer
            else:
                low = middle
    return draft


def _examples(rows: Candidates) -> Ints:
    """The first row of each call that is a choice, repeated in proportion to its weight."""
    numbers, firsts = np.unique(rows.calls.numbers, return_index=True)
    weights = np.bincount(rows.calls.numbers, rows.calls.shares)[numbers]
    weights *= (rows.bidders[firsts] >= 0) & ~rows.must_call[firsts]  # it calls unknown bidders
    step = max(weights.sum() / _MAX_EXAMPLES, 1.0)
    return np.repeat(firsts, np.diff(np.rint(np.cumsum(weights) / step), prepend=0).astype(int))


def _budget(
    model: ShaperModel,
    rows: Candidates,
    bidders: Ints,
    n_requests: float,
    total: float,
    max_shares: Mapping[str, float],
) -> CallBudget:
    names = model.bid_model.encoding.bidder_names
    limits = model.traffic or Traffic(rows, {}, {})
    offered = np.bincount(bidders, minlength=len(names))
    minimum = offered * [limits.min_shares.get(name, 0.0) for name in names]
    maximum = n_requests * np.array([max_shares.get(name, np.inf) for name in names])
    return CallBudget(total, minimum, maximum)


class _Writer(NamedTuple):
    """Turns the leaves of a tree into a file."""

    model: ShaperModel
    target: str
    keys: list[Key]
    keep: bool
    budget: CallBudget
    candidates: float  # in the sample, unknown bidders included

    def draft(self, leaves: Leaves) -> Draft:
        is_table = self.target == TABLE
        names = self.model.bid_model.encoding.bidder_names
        used = [(self.keep and is_table) or bool(np.any(codes >= 0)) for codes in leaves.paths.T]
        keys = [key for key, is_used in zip(self.keys, used, strict=True) if is_used]
        texts = [[*key.texts, DEFAULT] for key in keys]
        paths = [
            tuple(values[code] for values, code in zip(texts, path, strict=True))
            for path in leaves.paths[:, used].tolist()
        ]
        if is_table:
            probabilities = self._table(leaves)
            holdout = 0.0
            table = keyed_rows([key.name for key in keys], paths, names, probabilities)
            text = as_csv(table.rename(columns=as_cell), list(map(as_cell, table.columns[:-2])))
        else:
            percent = min(max(round(100 * self.model.holdout), 1), 99)
            probabilities = self._rules(leaves, percent / 100)
            holdout = percent / 100
            excluded = ([names[at] for at in np.flatnonzero(row < 0.999)] for row in probabilities)
            text = rules_text(self.target, keys, dict(zip(paths, excluded, strict=True)), percent)
        skipped = np.array(
            [np.sum((1 - probabilities) * leaves.counts), leaves.counts.sum() - self.budget.total]
        )
        share, shaper_share = (1 - skipped / self.candidates).tolist()
        return Draft(text, keys, len(paths), holdout, share, shaper_share)

    def _table(self, leaves: Leaves) -> Floats:
        """A table has no holdout, so those calls raise its floor, and serve the next fit there."""
        holdout = self.model.holdout
        pricing = self.model.pricing
        least = holdout * pricing.holdout_floors + (1 - holdout) * pricing.floors
        floors = np.tile(least[:-1], (len(leaves.paths), 1))
        offered = np.maximum(leaves.counts.sum(axis=0), 1)
        floors = np.where(floors < 1, np.minimum(floors, self.budget.maximum / offered), floors)
        return allocate(leaves, self.budget, floors, whole=False).round(_DECIMALS)

    def _rules(self, leaves: Leaves, holdout: float) -> Floats:
        """Each cell keeps a bidder, since an auction without any is dropped, and not logged."""
        floors = np.full(leaves.values.shape, holdout)
        is_contract = self.model.pricing.floors[:-1] == 1
        floors[:, is_contract] = 1
        if not is_contract.any():
            # With and without a cookie sync it must be the same bidder.
            by_request = [key.function != SYNCED for key in self.keys]
            cells = np.unique(leaves.paths[:, by_request], axis=0, return_inverse=True)[1].ravel()
            sums = np.zeros((cells.max() + 1, len(is_contract)))
            np.add.at(sums, cells, leaves.values * (leaves.counts + 1e-6))
            best = np.where(np.isinf(self.budget.maximum), sums, -1 / (1 + sums)).argmax(axis=1)
            floors[np.arange(len(floors)), best[cells]] = 1
        return allocate(leaves, self.budget, floors, whole=True)
