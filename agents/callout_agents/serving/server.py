"""Deciding one live request: whether it is shaped, the chances, the quotas, and the coins."""

import itertools
import operator
import re
import time
import uuid
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from callout_agents.serving.forecasting import CompiledModel, draw_request
from callout_agents.serving.keys import hashed
from callout_agents.serving.locks import THREAD_LOCK
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.requests import Request, RequestReader
from callout_agents.serving.values import text_of, time_of
from callout_gym.core import NULL_WORDS

LogRow = dict[str, str | float | bool | None]

_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")  # an id that was a float, which a log refuses
_MILLISECOND = 10**6
_FIRST_IN_MILLISECONDS = 10**11  # a log takes a smaller number for seconds


@dataclass(frozen=True, eq=False)
class Decision:
    """Whom to call on one request.

    Attributes:
        called: The names of the bidders to call, in the order in which they were given.
        probabilities: Each candidate's chance of a call outside the holdout, after pacing.
        holdout: Whether the auction was drawn to call everyone, as far as quotas allow.
        holdout_probability: The chance of that draw.
        shaped: Whether the shaper decided. If not, exactly today's calls are made, and the
            probabilities are 0 or 1.
    """

    called: list[str]
    probabilities: dict[str, float]
    holdout: bool
    holdout_probability: float
    shaped: bool
    _in_holdout: list[float] = field(repr=False)  # each candidate's chance of a call there
    _request: Request = field(repr=False)
    _identity: LogRow = field(repr=False)

    def rows(self) -> list[LogRow]:
        """Make the rows to log. Set `bid` on each row whose bidder bids, and keep all the rows.

        Returns:
            A new dict for each ad unit and candidate, with the columns that `read_log` takes.
            Features are as the shaper read them, so a malformed value is None.
        """
        request = self._request
        called = set(self.called)
        columns = (
            request.names,
            request.bidders,
            self._in_holdout,
            request.today,
            request.must_call,
        )
        of_bidders: list[LogRow] = [
            {
                "bidder": name if isinstance(name, str) else bidder.name,
                "status": None if name in called else "not_called",
                "bid": None,
                "call_probability": self.probabilities[name],
                "holdout": self.holdout,
                "holdout_probability": self.holdout_probability,
                "holdout_call_probability": in_holdout,
                "called_today": is_today,
                "must_call": is_must,
                "shaped": self.shaped,
            }
            for name, bidder, in_holdout, is_today, is_must in zip(*columns, strict=True)
        ]
        for feature, values in request.by_bidder.items():
            for row, value in zip(of_bidders, values, strict=True):
                row[feature] = value.logged
        return [{**self._identity, **unit, **row} for unit in request.units for row in of_bidders]


class Server:
    """A shaper at work: its pacer, and this process's counts of what went wrong."""

    def __init__(self, model: ShaperModel, pacer: Pacer | None = None, traffic: float = 1.0):
        self.pacer = pacer
        self.traffic = float(traffic)
        self._model = model
        self._reader = RequestReader(model)
        self._compiled = CompiledModel.from_model(model)
        self._counts = Counter({"requests": 0})
        self._clock_offset = time.time_ns() - time.monotonic_ns()
        self._logged: LogRow = {
            "shaped_probability": traffic,
            "shaper_id": model.id,
            "auction_type": model.auction if model.is_auction_known else None,
        }

    @property
    def counts(self) -> dict[str, int]:
        """How many requests there were, and how many had each fault."""
        with THREAD_LOCK:
            return dict(self._counts)

    def decide(
        self, request: object, bidders: object, today: object = None, must_call: object = None
    ) -> Decision:
        """See `Shaper.decide`."""
        model = self._model
        fields = self._reader.fields(request)
        notes = ["requests"]
        auction_id = text_of(fields.get("auction_id"))
        is_rounded = auction_id and "+" in auction_id and _ROUNDED.fullmatch(auction_id)
        if auction_id is None or auction_id in NULL_WORDS or is_rounded:
            auction_id = uuid.uuid4().hex
            notes.append("missing auction_id")
        now, logged_time = self._time(fields.get("timestamp"), notes)
        read = self._reader.read(fields, bidders, today, must_call, now, notes)
        seed = hashed(f"{model.key}:{auction_id}")
        inputs = read.inputs
        draws, holdout_coin, traffic_coin = draw_request(self._compiled, inputs, seed, self.traffic)

        is_shaped = traffic_coin < self.traffic
        holdout_probability = model.holdout if is_shaped else 0.0
        if self.pacer and read.names:
            holdout_probability = self.pacer.pace(
                now, inputs.candidates, draws, is_shaped, holdout_probability, holdout_coin, notes
            )
        is_holdout = holdout_coin < holdout_probability
        outside, inside, coins = draws.tolist()
        called = map(operator.lt, coins, inside if is_holdout else outside)
        with THREAD_LOCK:
            for note in dict.fromkeys(notes):
                self._counts[note] += 1
        return Decision(
            list(itertools.compress(read.names, called)),
            dict(zip(read.names, outside, strict=True)),
            is_holdout,
            holdout_probability,
            is_shaped,
            inside,
            read,
            {"auction_id": auction_id, "timestamp": logged_time, **self._logged},
        )

    def _time(self, given: Any, notes: list[str]) -> tuple[int, float]:
        """The request's time in nanoseconds, and as it is logged."""
        now = time_of(given)
        if now is None:  # the time of the request before, and what has passed since
            notes.append("missing timestamp" if given is None else "malformed timestamp")
            now = self._clock_offset + time.monotonic_ns()
        else:
            self._clock_offset = now - time.monotonic_ns()
            if type(given) in (int, float):
                return now, given
        milliseconds = now // _MILLISECOND
        return now, milliseconds if milliseconds >= _FIRST_IN_MILLISECONDS else now / 1e9
