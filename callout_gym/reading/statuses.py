"""What became of each call, from a log's columns of statuses and of reasons for a loss."""

import re
from collections.abc import Callable

import numpy as np

from callout_gym.core import Array, Bools, keyword, listed, plain, shown
from callout_gym.io import NOTHING, Table
from callout_gym.logs import (
    FIRST_VENDOR_CODE,
    FLAGS,
    LOSS_CODES,
    NO_STATUS,
    REJECTED,
    STATUS_NAMES,
    STATUSES,
    ReadReport,
    Status,
)
from callout_gym.reading.options import Options

UNKNOWN = 253
_VENDOR = 252
_NAMES = {code: name for name, code in STATUS_NAMES.items()}
_MAX_WORDS = 20  # in a message
# Seat-non-bid codes that rule out a price. Beside one they are the log's own codes.
_WITHOUT_A_PRICE = set(map(str, range(300))) - {"101"}
_GUESSES = {
    "below_floor": "floor|reserve|low",
    "timeout": "time|late|expire",
    "not_called": "skip|throttl|notsent|shap",
    "no_bid": "no.?(bid|content|fill|resp)|empty|pass|err|fail",
    "rejected": "block|reject|filter|invalid|ban|consent|vendor",
    "bid": "w[io]n|los[est]|bid|ok|succ|valid|accept|sold",
}
_RULED_OUT = re.compile(r"(?<!not)(?<!un)(block|reject|filter)|invalid|timed?out|^late|belowfloor")
_NOT_LOST = re.compile(
    "none|ok|success|accepted|(bid)?won|(lostto|lostbid|lost)?(ahigher|higher)bid"
)


def read_statuses(table: Table, priced: Bools, options: Options, report: ReadReport) -> Array:
    """[rows], a `Status`, `REJECTED` or `NO_STATUS`. `priced` marks the rows with a bid."""
    given = (options.statuses or {}).items()
    mapped = {status_word(word): STATUS_NAMES[name] for word, name in given}
    statuses = np.full(table.n_rows, NO_STATUS, np.uint8)
    if "status" in table.cells:
        statuses = _stated(table, priced, mapped, report)
    if "loss_reason" in table.cells:
        reasons = _loss_reasons(table, priced, mapped)
        is_open = (statuses == NO_STATUS) | (statuses == Status.BID.value)
        statuses = np.where(is_open & priced & (reasons != NO_STATUS), reasons, statuses)
    if "outcome" in table.cells:
        is_open = (statuses == NO_STATUS) | (statuses == Status.BID.value)
        is_out = is_open & priced & _is_ruled_out(table)
        header = shown(table.headers["outcome"])
        report.note(f"bids that column {header} rules out", is_out.sum(), doubtful=True)
        statuses[is_out] = REJECTED
    np.putmask(statuses, priced & (statuses == Status.NO_BID.value), REJECTED)
    return statuses


def _stated(table: Table, priced: Bools, mapped: dict[str, int], report: ReadReport) -> Array:
    known = STATUSES | mapped

    def status(word: str) -> int:
        is_vendors = word.isdecimal() and len(word) < 10 and int(word) >= FIRST_VENDOR_CODE
        return known.get(word, _VENDOR if is_vendors else UNKNOWN)

    statuses = looked_up(table, "status", status)
    _refuse_unknown(table, "status", statuses == UNKNOWN, priced)
    _refuse_own_codes(table, priced, mapped)
    if (vendors := statuses == _VENDOR).any():
        note = "statuses with a vendor's own code read as no bid"
        report.note(note, vendors.sum(), doubtful=True)
        statuses[vendors] = Status.NO_BID
    return statuses


def _refuse_own_codes(table: Table, priced: Bools, mapped: dict[str, int]) -> None:
    """A price beside a code for no bid shows that the codes are not the seat-non-bid ones."""
    unpriced = _WITHOUT_A_PRICE - mapped.keys()
    rows = priced & (looked_up(table, "status", unpriced.__contains__) == 1)
    if not rows.any():
        return
    codes = _words(table, "status", rows)
    meanings = dict.fromkeys(codes, "bid")
    kind = "Say what it means, as in"
    if {"0", "102"} & set(codes):
        kind = "If these are OpenRTB's loss codes, pass"
        in_use = (word for word in _words(table, "status", priced) if word in LOSS_CODES)
        meanings = {word: _NAMES[LOSS_CODES[word]] for word in in_use}
    elif "200" in codes:
        kind = "For HTTP statuses pass"
        meanings = {"200": "bid", "204": "no_bid"}
    fix = f"{kind} {keyword('statuses', meanings)}, {_ignoring('status')}"
    reason = "a seat-non-bid code for no bid or no call, but the row has a price"
    table.reject(rows, "status", reason, fix, statuses=meanings)


def _loss_reasons(table: Table, priced: Bools, mapped: dict[str, int]) -> Array:
    known = {word: code for word, code in STATUSES.items() if not word.isdecimal()}
    known |= LOSS_CODES | mapped

    def status(word: str) -> int:
        if word in known:
            return known[word]
        if "floor" in word:
            return Status.BELOW_FLOOR
        return Status.BID if _NOT_LOST.fullmatch(word) else UNKNOWN

    reasons = looked_up(table, "loss_reason", status)
    _refuse_unknown(table, "loss_reason", priced & (reasons == UNKNOWN), priced)
    return reasons


def _is_ruled_out(table: Table) -> Bools:
    """The column was not named as a status, so any word but those of a rejection is let pass."""
    is_flag = bool(_RULED_OUT.search(plain(table.headers["outcome"])))

    def rules_out(word: str) -> int:
        return int(bool(FLAGS.get(word) if is_flag else _RULED_OUT.search(word)))

    return np.asarray(looked_up(table, "outcome", rules_out) == 1)


def _refuse_unknown(table: Table, role: str, unknown: Bools, priced: Bools) -> None:
    if not unknown.any():
        return
    with_price = _words(table, role, unknown & priced)
    meanings = {}
    for word in _words(table, role, unknown):
        likely = (name for name, hints in _GUESSES.items() if re.search(hints, plain(word)))
        usual = "rejected" if role == "loss_reason" else "bid"
        meanings[word] = next(likely, usual if word in with_price else "no_bid")
    fix = (
        f"Say what each word means, as in {keyword('statuses', meanings)}, choosing from "
        f"{listed(STATUS_NAMES)}; {_ignoring(role)}"
    )
    table.reject(unknown, role, "not a known status", fix, statuses=meanings)


def _words(table: Table, role: str, rows: Bools) -> list[str]:
    labels = table.cells[role].labels()
    texts = labels.texts.take(np.unique(labels.codes[rows])[:_MAX_WORDS]).to_pylist()
    return [word if (word := status_word(text)).isdecimal() else text for text in texts]


def _ignoring(role: str) -> str:
    return f"ignore the column with {keyword('columns', {role: ''})}"


def looked_up(table: Table, role: str, look_up: Callable[[str], int]) -> Array:
    """A byte for each row, from its word. An empty cell is `NO_STATUS`."""
    labels = table.cells[role].labels()
    words = map(status_word, labels.texts.to_pylist())
    codes = np.array([look_up(word) if word else NO_STATUS for word in words], np.uint8)
    return codes.take(labels.codes)


def status_word(text: str) -> str:
    """A cell without its case and punctuation, or a code without a trailing `.0`."""
    if re.fullmatch(f"{NOTHING}?", text):
        return ""
    number = re.fullmatch(r"(-?\d+)([.,]0+)?|-?\d*[.,]\d+", text)
    return (number[1] or text) if number else plain(text)
