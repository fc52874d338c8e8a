"""From a table's cells to the values of a log: each cell is parsed and checked on its own."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import (
    ANOTHER_SHAPE,
    MAX_PRICE,
    NULL_MARKERS,
    NULL_WORDS,
    Array,
    Bools,
    CalloutError,
    Floats,
    fixed_by,
    keyword,
    listed,
    plain,
    shown,
)
from callout_gym.io import (
    NOTHING,
    TRIAL,
    Labels,
    Table,
    as_text,
    bytes_of,
    currencies_in,
    currency_code,
    matches,
    read_fractions,
    read_numbers,
    read_times,
    to_numpy,
)
from callout_gym.logs import COLUMNS, FLAGS, NO_STATUS, ROW_FLAGS, SEGMENT_BY, ReadReport, Status
from callout_gym.reading.options import Options
from callout_gym.reading.statuses import UNKNOWN, looked_up, read_statuses, status_word
from callout_gym.reading.terms_of_sale import refuse_terms_of_sale

CURRENCY_OF = {"bid": "currency", "reserve": "reserve_currency"}
AS_TEXT = (
    f"{TRIAL}as text "  # and then its name: the role of a column that is kept as it is written
)

_LABELS = ("bidder", "segment", "shaper_id", "auction_type", *CURRENCY_OF.values())
_FLAGS = ("holdout", "shaped", *ROW_FLAGS)
_PROBABILITIES = ("call", "holdout", "holdout_call", "shaped")
_MAX_WEIGHT = 1e9
_NEVER_A_NAME = ("auction_id", "shaper_id", "auction_type", *_FLAGS, *CURRENCY_OF.values())
# In Ad Manager's files, `AuctionType` is the kind of demand.
_OF_AD_MANAGER = {"keypart", "timeusec", "timeusec2", "bidbidder", "bidbuyer", "bidrejectionreason"}
_ARRAY = r"^(\[[^\]]*\]|\{[-\d.,NUL ]*\})$"
_PRICE_LIKE = re.compile("price|cpm|amount|bidvalue")
_ID = re.compile(r"\d{3,}|(?=.*[a-df-z])(?=.*\d)[\w-]+")  # and no price such as 1e-3 or USD2
_CURRENCY_IN_HEADER = re.compile(r"\((?!CPM)([A-Z]{3})\)$")
_LOOKED_AT = 1000  # rows
_LONGEST_FLOAT = 24  # characters


@dataclass
class Rows:
    """The parsed columns of a table, by role. A role that the table lacks is absent."""

    labels: dict[str, Labels] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)


def parse_rows(
    table: Table, options: Options, decimal: str, date_order: str | None, report: ReadReport
) -> Rows:
    """Parse every column but the features. Bad rows are raised, or marked in `table.good`."""
    cells = table.cells
    rows = Rows()
    for role, column in cells.items():
        markers = NULL_MARKERS | NULL_WORDS if role in _NEVER_A_NAME else NULL_MARKERS
        markers |= {"NA"} if role in CURRENCY_OF.values() else set()
        report.note("cells such as NULL read as empty", column.blank_out(markers))
        if role in _LABELS or role.startswith(SEGMENT_BY):
            rows.labels[role] = column.labels()
        elif role.startswith(AS_TEXT):
            rows.labels[role] = column.labels(distinct=False)
    names = map(plain, (*table.headers.values(), *table.unused))
    if "auction_type" not in (options.columns or {}) and not _OF_AD_MANAGER.isdisjoint(names):
        rows.labels.pop("auction_type", None)
    rows.labels["auction_id"] = _ids(table)
    if "ad_unit" in cells:
        rows.labels["ad_unit"] = _composed(cells["ad_unit"].labels(distinct=False))

    if "bid" not in (options.columns or {}):
        _check_bid_column(table)
    in_columns = dict(rows.labels)  # the sign on a bid says nothing of a floor with its own
    for role, currency_role in CURRENCY_OF.items():
        if role in cells:
            scale = (options.scale or {}).get(role, 1.0)
            rows.values[role] = _prices(table, role, decimal, scale, report)
            written = currencies_in(table, role)
            if written is not None:
                stated = in_columns.get(currency_role, in_columns.get("currency"))
                rows.labels[currency_role] = _currencies(table, role, written, stated)
    if "timestamp" in cells:
        rows.values["timestamp"] = read_times(table, "timestamp", date_order)
    rows.values["status"] = read_statuses(table, rows.values["bid"] > 0, options, report)
    for role in (f"{kind}_probability" for kind in _PROBABILITIES):
        if role in cells:
            rows.values[role] = _probabilities(table, role)
    for role in _FLAGS:
        if role in cells:
            rows.values[role] = _flags(table, role)
    for role in ROW_FLAGS:
        if role in cells:  # as numbers, since rows that are merged keep their greatest
            flags = rows.values[role]
            rows.values[role] = np.where(flags == NO_STATUS, np.nan, flags)
    if "weight" in cells:
        rows.values["weight"] = _weights(table, decimal, rows.values["bid"] > 0)
    _check_bidders(table, rows)
    bids = rows.values["bid"] / (options.scale or {}).get("bid", 1.0)
    refuse_terms_of_sale(table, bids, rows.values["status"], decimal)
    _check_currencies_in_headers(table, options)
    return rows


def refuse_arrays(table: Table) -> None:
    """Stop at prices that are arrays written as text, as ClickHouse and PostgreSQL export them."""
    if "bid" in table.cells:
        cells = table.cells["bid"].unusual()
        example = cells.first(_ARRAY)
        if example and not table.cells["bid"].first(r"^[\d.]"):  # among prices it is a bad cell
            raise CalloutError(
                f"{table.where_is(example, 'bid')}: {shown(example)} is an array, and a log needs "
                f"a row for each bid. {ANOTHER_SHAPE}"
            )


def if_it_means_something_else(role: str) -> str:
    """Advice for a column that may only happen to have one of our names."""
    return f"If the column means something else, ignore it with {keyword('columns', {role: ''})}"


def _ids(table: Table) -> Labels:
    parts = []
    for role in [role for role in table.cells if role.startswith("auction_id")]:
        ids = table.cells[role].labels(distinct=False)
        if role == "auction_id":
            table.reject(_blank(ids), role, "empty", "Fill it in")
        is_short = pc.min(pc.binary_length(ids.texts)).as_py() <= _LONGEST_FLOAT
        if is_short and b"+" in bytes_of(ids.texts):
            reason = "an id that was rounded as a number, which merges auctions"
            rounded = ids.matching(r"^\d([.,]\d+)?[eE]\+\d\d$")
            table.reject(rounded, role, reason, "Export the ids as text")
        parts.append(ids)
    if len(parts) == 1:
        return parts[0]
    texts = (part.texts.take(part.codes) for part in parts)
    joined = pc.binary_join_element_wise(*texts, pa.scalar("-", pa.large_string()))
    runs = pc.run_end_encode(joined)
    sizes = np.diff(to_numpy(runs.run_ends), prepend=0)
    return Labels(runs.values, np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))


def _composed(labels: Labels) -> Labels:
    """An accent may be part of its letter or follow it, and the name is the same."""
    if bytes_of(labels.texts).isascii():
        return labels
    texts = [unicodedata.normalize("NFC", text) for text in labels.texts.to_pylist()]
    return Labels(pa.array(texts, pa.large_string()), labels.codes)


def _blank(labels: Labels) -> Bools:
    empty: Bools = to_numpy(pc.binary_length(labels.texts)) == 0
    return empty[labels.codes] if empty.any() else np.zeros(len(labels.codes), bool)


def _check_bidders(table: Table, rows: Rows) -> None:
    """A row without a bidder or an answer is an auction without a call, as an outer join gives."""
    if b'["' in bytes_of(rows.labels["bidder"].texts):
        is_list = rows.labels["bidder"].matching(r'^\[".*"\]$')
        fix = "Give the bids as a list of the same length, with null for no bid"
        table.reject(is_list, "bidder", "a list of names", fix)
    nameless = _blank(rows.labels["bidder"])
    if nameless.any():
        statuses = rows.values["status"]
        has_answer = (rows.values["bid"] > 0) | ~np.isin(statuses, (NO_STATUS, Status.NO_BID))
        is_remark = rows.labels["auction_id"].matching(r"\s|^(?i:total|sum)")
        table.reject(nameless & (has_answer | is_remark), "bidder", "empty", "Fill it in")
        statuses[nameless] = NO_STATUS


def _check_currencies_in_headers(table: Table, options: Options) -> None:
    """A unit in a header, as in `Floor (USD)`, is not read as the column's currency."""
    headers = [table.headers.get(role, "") for role in CURRENCY_OF]
    units = {found[1] for found in map(_CURRENCY_IN_HEADER.search, headers) if found}
    if len(units) > 1 and not options.scale:
        table.warn(
            f"Columns {listed(map(shown, headers))} are in different currencies, and were not "
            f"converted. Give the floors' rate, as in {keyword('scale', {'reserve': 1.25})}."
        )


def _check_bid_column(table: Table) -> None:
    """A column `bid` may hold a flag or an id, beside another column with the price."""
    prices = [name for name in table.unused if _PRICE_LIKE.search(plain(name))]
    prices.sort(key=lambda name: COLUMNS.role_of(name) != "bid")
    if not prices or plain(table.headers["bid"]) != "bid":
        return
    header = table.headers["bid"]
    cells = table.cells["bid"]
    fix = (
        f"Name the column of prices, as in {keyword('columns', {'bid': prices[0]})}, or "
        f"confirm this one with {keyword('columns', {'bid': header})}."
    )
    first = as_text(cells.chunks[0][:_LOOKED_AT]).unique().to_pylist()
    first = [text for text in first if status_word(text)]
    if (
        FLAGS.keys() >= set(map(status_word, first))
        and len(texts := cells.labels().texts) < _LOOKED_AT
    ):
        words = set(map(status_word, texts.to_pylist())) - {""}
        if words <= FLAGS.keys() and any(map(FLAGS.get, words)) and table.n_rows > 1:
            error = CalloutError(
                f"{table.name}: column {shown(header)} holds only {listed(sorted(words))}, so it "
                f"may say whether there was a bid, and not its price. {fix}"
            )
            raise fixed_by(error, columns={"bid": prices[0]})
    elif len(first) > 1 and all(map(_ID.fullmatch, first)):
        doubt = f"Column {shown(header)} may hold the bids' ids, and not their prices. {fix}"
        if not any(map(str.isdecimal, first)):
            error = CalloutError(f"{table.where_is(first[0], 'bid')}: {shown(first[0])}. {doubt}")
            raise fixed_by(error, columns={"bid": prices[0]})
        if COLUMNS.role_of(prices[0]) == "bid":
            table.warn(doubt)


def _prices(table: Table, role: str, decimal: str, scale: float, report: ReadReport) -> Floats:
    prices = read_numbers(table, role, decimal)
    if scale != 1:  # 1e-6 is not exact, and a bid must still meet the floor that it equals
        prices = prices / float(f"{1 / scale:.15g}") if scale < 1 else prices * scale
    table.reject(prices < 0, role, "negative", "Write 0 or nothing where there is no price")
    table.reject(prices > MAX_PRICE, role, f"above the limit of {MAX_PRICE:g}")
    word = f"^{NOTHING}$"
    if table.cells[role].unusual().first(word):
        words = table.cells[role].parsed(lambda cells: matches(as_text(cells), word))
        report.note(f"{role}s such as NA or a dash read as empty", words.sum(), doubtful=True)
    return prices


def _currencies(table: Table, role: str, written: Labels, stated: Labels | None) -> Labels:
    """The currency that is `stated` in a column, else the one `written` with the price."""
    if stated is None:
        return written
    both = Labels.joined(
        [
            Labels(pa.array(map(currency_code, part.texts.to_pylist()), pa.string()), part.codes)
            for part in (written, stated)
        ]
    )
    from_price, from_column = np.split(both.codes, 2)
    blank = _blank(stated)
    # Many currencies are written with $ or ¥.
    differs = (from_price != from_column) & ~blank & ~written.matching("^[$¥]?$")
    table.reject(differs, role, "in another currency than its row states")
    return Labels(both.texts, np.where(blank, from_price, from_column))


def _flags(table: Table, role: str) -> Array:
    flags = looked_up(table, role, lambda word: FLAGS.get(word, UNKNOWN))
    fix = f"Write true or false. {if_it_means_something_else(role)}"
    table.reject(flags == UNKNOWN, role, "neither true nor false", fix, columns={role: ""})
    return flags


def _weights(table: Table, decimal: str, priced: Bools) -> Floats:
    weights = read_numbers(table, "weight", decimal)
    otherwise = if_it_means_something_else("weight")
    fix = f"Give the rows that it stands for, such as 20 for a 5% sample. {otherwise}"
    table.reject(weights < 1, "weight", "a weight under 1", fix)
    table.reject(weights > _MAX_WEIGHT, "weight", f"above the limit of {_MAX_WEIGHT:g}", fix)
    fix = (
        "A replay needs every bid, so sample only no-bids, or else whole auctions with "
        f"{keyword('sampling_rate')}. {otherwise}"
    )
    table.reject(priced & (weights > 1), "weight", "a weight above 1 on a bid", fix)
    return np.where(weights > 1, weights, np.nan)  # so that a column of ones is no column


def _probabilities(table: Table, role: str) -> Floats:
    is_plain = not table.cells[role].unusual().chunks
    table.cells[role].blank_out(NULL_WORDS | {"NA"})
    values: Floats = read_numbers(table, role, "point") if is_plain else read_fractions(table, role)
    fix = f"Write it as a fraction, such as 0.25. {if_it_means_something_else(role)}"
    table.reject((values < 0) | (values > 1), role, "not a probability from 0 to 1", fix)
    return values
