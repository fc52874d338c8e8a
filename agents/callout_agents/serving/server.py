"""Deciding one live auction: whether it is shaped, the chances, the quotas, and the coins."""

import re
import time
import uuid
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from callout_agents.serving.locks import THREAD_LOCK
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.requests import Request, RequestReader
from callout_agents.serving.uniforms import Uniforms, draw_uniforms
from callout_agents.serving.values import text_of, time_of
from callout_gym.core import NULL_WORDS, Bools, Floats

LogRow = dict[str, str | float | bool | None]

_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")  # an id that was a float, which a log refuses
_MILLISECOND = 10**6
_FIRST_IN_MILLISECONDS = 10**11  # a log takes a smaller number for seconds


@dataclass(frozen=True, eq=False)
class Decision:
    """Whom to call in one auction.

    Attributes:
        called: The names of the bidders to call, in the order in which they were given.
        probabilities: Each candidate's chance of a call outside the holdout, after pacing.
        holdout: Whether the auction was drawn to call everyone.
        holdout_probability: The chance of that draw, which falls when a quota is near.
        shaped: Whether the shaper decided. If not, exactly today's calls are made, and the
            probabilities are 0 or 1.
    """

    called: list[str]
    probabilities: dict[str, float]
    holdout: bool
    holdout_probability: float
    shaped: bool
    _request: Request = field(repr=False)
    _identity: LogRow = field(repr=False)

    def rows(self) -> list[LogRow]:
        """Make the rows to log. Set `bid` on each row whose bidder bids, and keep all the rows.

        Returns:
            A new dict for each candidate, with the columns that `read_log` takes. Features are as
            the shaper read them, so a malformed value is None.
        """
        request = self._request
        called = set(self.called)
        shared = self._identity | request.shared
        rows = [
            {
                **shared,
                "bidder": name if isinstance(name, str) else bidder.name,
                "status": None if name in called else "not_called",
                "bid": None,
                "call_probability": self.probabilities[name],
                "holdout": self.holdout,
                "holdout_probability": self.holdout_probability,
                "called_today": is_today,
                "shaped": self.shaped,
            }
            for name, bidder, is_today in zip(
                request.names, request.bidders, request.today.tolist(), strict=True
            )
        ]
        for feature, values in request.by_bidder.items():
            for row, value in zip(rows, values, strict=True):
                row[feature] = value.logged
        return rows


class _Calls(NamedTuple):
    """An auction's calls, and the chances that they had."""

    called: Bools
    probabilities: Floats
    holdout: bool
    holdout_probability: float

    @classmethod
    def drawn(
        cls, uniforms: Uniforms, probabilities: Floats, holdout_probability: float
    ) -> "_Calls":
        holdout = uniforms.holdout < holdout_probability
        called = (uniforms.bidders < probabilities) | holdout
        return cls(called, probabilities, holdout, holdout_probability)


class Server:
    """A shaper at work: its pacer, and this process's counts of what went wrong."""

    def __init__(self, model: ShaperModel, pacer: Pacer | None = None, traffic: float = 1.0):
        self.pacer = pacer
        self.traffic = traffic
        self._model = model
        self._reader = RequestReader(model)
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

    def decide(self, request: object, bidders: object, today: object = None) -> Decision:
        """See `Shaper.decide`."""
        model = self._model
        fields = self._reader.fields(request)
        notes = ["requests"]
        auction_id = text_of(fields.get("auction_id"))
        if auction_id is None or auction_id in NULL_WORDS or _ROUNDED.fullmatch(auction_id):
            auction_id = uuid.uuid4().hex
            notes.append("missing auction_id")
        now, logged_time = self._time(fields.get("timestamp"), notes)
        read = self._reader.read(fields, bidders, today, now, notes)
        uniforms = draw_uniforms(
            model.key, auction_id, np.array([one.key for one in read.bidders], np.uint64)
        )

        is_shaped = uniforms.traffic < self.traffic
        if is_shaped:
            probabilities = np.empty(len(read.order))
            probabilities[read.order] = model.probabilities(read.candidates, read.today[read.order])
            calls = _Calls.drawn(uniforms, probabilities, model.holdout)
        else:
            calls = _Calls(read.today, read.today.astype(float), False, 0.0)
        if self.pacer and read.names:
            calls = self._paced(calls, uniforms if is_shaped else None, read, now, notes)
        with THREAD_LOCK:
            for note in notes:
                self._counts[note] += 1
        return Decision(
            [name for name, call in zip(read.names, calls.called.tolist(), strict=True) if call],
            dict(zip(read.names, calls.probabilities.tolist(), strict=True)),
            calls.holdout,
            calls.holdout_probability,
            is_shaped,
            read,
            {"auction_id": auction_id, "timestamp": logged_time, **self._logged},
        )

    def _paced(
        self, calls: _Calls, uniforms: Uniforms | None, read: Request, now: int, notes: list[str]
    ) -> _Calls:
        """Draw again within the quotas. Without `uniforms` the calls stand, and are counted."""
        assert self.pacer is not None
        places = np.array([bidder.quota for bidder in read.bidders], np.int64)
        holdout = calls.holdout_probability
        probabilities = calls.probabilities
        with self.pacer.lock:
            factors = self.pacer.factors(now, places, holdout + (1 - holdout) * probabilities)
            if factors is None:
                factors = (places < 0).astype(np.float64)
                notes.append("late")
            if uniforms is None:
                if np.any(calls.called & (factors == 0)):
                    notes.append("over quota")
            elif (tightest := float(factors.min())) < 1:
                calls = _Calls.drawn(uniforms, probabilities * factors, holdout * tightest)
                notes.append("paced")
            self.pacer.record(places[calls.called & (places >= 0)])
        return calls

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
