"""A DataFrame of candidates, in a log's own column names, as a shaper's model reads it."""

import numpy as np
import pandas as pd

from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, SEGMENT, Candidates, Column
from callout_agents.schemas import LogColumns
from callout_agents.serving.model import ShaperModel, spellings
from callout_gym import CalloutError
from callout_gym.core import Bools, Floats, Ints, layout, listed, plain, shown
from callout_gym.io import NO_TIME, read_small_table, read_times
from callout_gym.logs import COLUMNS, TIME_FEATURES, CallIndex, segment_name, time_feature
from callout_gym.reading import feature_column


def encode_frame(rows: pd.DataFrame, model: ShaperModel) -> tuple[Candidates, Bools, Ints]:
    """Group the rows by request and ad unit, and encode them.

    Returns:
        The candidates, today's calls among them, and the place among them of each of `rows`.
    """
    if not isinstance(rows, pd.DataFrame):
        raise CalloutError(f"rows must be a DataFrame of auctions and bidders, not {shown(rows)}.")
    frame = _Frame(rows, model.columns)
    encoding = model.bid_model.encoding
    requests = pd.factorize(frame.required("auction_id"))[0]
    if (requests < 0).any():
        raise CalloutError(f"Row {np.argmin(requests)} has no auction id. Give every row one.")
    auctions = requests
    if (ad_units := frame.find("ad_unit")) is not None:
        units = pd.factorize(ad_units, use_na_sentinel=False)[0]
        auctions = pd.factorize(requests * (len(rows) + 1) + units, sort=True)[0]
    codes, names = pd.factorize(frame.required("bidder"), use_na_sentinel=False)
    known = encoding.indices([str(name) for name in names])
    bidders = known[codes]
    # In the order of the model's bidders, so that the order of the rows cannot break a tie.
    ranks = np.argsort(np.argsort(known, kind="stable"))[codes]
    order = np.argsort(auctions * (len(names) + 1) + ranks, kind="stable")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(auctions))])
    n_units = np.bincount(requests[order[offsets[:-1]]])
    calls = CallIndex.from_rows(offsets, np.append(0, np.cumsum(n_units)), ranks[order])

    reserves = np.zeros(len(offsets) - 1)
    if len(rows) and (floors := frame.floors()) is not None:
        reserves = np.nan_to_num(np.fmin.reduceat(floors[order], offsets[:-1]))
    columns = {RESERVE: Column(reserves[auctions[order]])}
    today = np.ones(len(order), bool)
    if encoding.reads_today or frame.find(CALLED_TODAY) is not None:
        today = frame.column(CALLED_TODAY, is_category=False).values[order] == 1
    must_call = np.zeros(len(order), bool)
    if frame.find(MUST_CALL) is not None:
        must_call = frame.column(MUST_CALL, is_category=False).values[order] == 1
    today = today | must_call
    columns[CALLED_TODAY] = Column(today.astype(float))
    for feature in encoding.features:
        if feature.name not in (*columns, MUST_CALL):
            values, levels = frame.column(feature.name, feature.kind == "category")
            columns[feature.name] = Column(values[order], levels)
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    encoded = encoding.candidates(
        offsets, reserves, bidders[order], columns, columns, calls, must_call
    )
    return encoded, today, places


class _Frame:
    """Finds columns as `read_log` would."""

    def __init__(self, rows: pd.DataFrame, columns: LogColumns) -> None:
        self._rows = rows
        self._columns = columns
        self._places = {plain(str(name)): place for place, name in enumerate(rows.columns)}
        self._places |= {str(name): place for place, name in enumerate(rows.columns)}

    def find(self, name: str) -> "pd.Series | None":
        for spelling in spellings(self._columns, name):
            if spelling in self._places:
                return self._rows.iloc[:, self._places[spelling]]
        return None

    def required(self, name: str) -> pd.Series:
        if (found := self.find(name)) is None:
            raise CalloutError(
                f"The rows have no column {self._columns.renamed.get(name, name)!r}, which this "
                "shaper reads. Add it, even if it is empty. They have: "
                f"{listed(self._rows.columns, 20)}."
            )
        return found

    def floors(self) -> Floats | None:
        """Each row's floor, which only a shaper that learned without floors can do without."""
        find = self.required if "reserve" in self._columns.renamed else self.find
        if (given := find("reserve")) is None:
            return None
        floors: Floats = np.asarray(feature_column(given, False), float) * self._columns.price_scale
        wrong = (floors < 0) | (floors > layout.MAX_PRICE)
        if wrong.any():
            raise CalloutError(
                f"Row {wrong.argmax()} has the floor {floors[wrong][0]}, which is no price."
            )
        return floors

    def column(self, name: str, is_category: bool) -> Column:
        if plain(name) in TIME_FEATURES and self.find(name) is None:
            return Column(self._from_time(name))
        if name == SEGMENT and self._columns.segment_by and self.find(name) is None:
            parts = [
                self.required(part).astype("string").fillna("") for part in self._columns.segment_by
            ]
            codes, tuples = pd.MultiIndex.from_arrays(parts).factorize()
            return Column(codes.astype(float), [segment_name(texts) for texts in tuples])
        if COLUMNS.role_of(name) == "reserve" and (floors := self.floors()) is not None:
            return Column(np.nan_to_num(floors))
        if not is_category:
            return Column(np.asarray(feature_column(self.required(name), False), float))
        codes, distinct = pd.factorize(self.required(name), use_na_sentinel=False)
        if name == SEGMENT and name not in self._columns.features:
            return Column(codes.astype(float), [segment_name([text]) for text in distinct])
        texts = feature_column(pd.Series(distinct), True)
        return Column(np.where(pd.isna(texts)[codes], np.nan, codes), texts.tolist())

    def _from_time(self, name: str) -> Floats:
        codes, distinct = pd.factorize(self.required("timestamp"))
        if not len(distinct):
            return np.full(len(codes), np.nan)
        table = read_small_table(pd.DataFrame({"timestamp": distinct}), {"timestamp": ()})
        times = read_times(table, "timestamp", None)
        return np.append(np.where(times == NO_TIME, np.nan, time_feature(name, times)), np.nan)[
            codes
        ]
