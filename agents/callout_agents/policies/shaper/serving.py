"""Deciding one live auction: the chances, then the quotas, then the holdout and the coins."""

import re
import threading
import time
import uuid
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from callout_agents.policies.shaper.coins import toss
from callout_agents.policies.shaper.pacing import Pacer
from callout_agents.policies.shaper.requests import Request, RequestReader
from callout_agents.policies.shaper.storage import ShaperParts
from callout_agents.policies.shaper.values import text_of, time_of
from callout_gym.toolkit import NULL_WORDS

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
    """

    called: list[str]
    probabilities: dict[str, float]
    holdout: bool
    holdout_probability: float
    _request: Request = field(repr=False)
    _identity: LogRow = field(repr=False)

    def rows(self) -> list[LogRow]:
        """Make the rows to log. Set `bid` on each row whose bidder bids, and keep all the rows.

        Returns:
            A new dict for each candidate, with the columns that `read_log` takes. Features are as
            the shaper read them, so a malformed value is None.
        """
        request, called = self._request, set(self.called)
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
            }
            for name, bidder in zip(request.names, request.bidders, strict=True)
        ]
        for feature, values in request.by_bidder.items():
            for row, value in zip(rows, values, strict=True):
                row[feature] = value.logged
        return rows


class Server:
    """A shaper at work in one process: its pacer, and its counts of what went wrong."""

    def __init__(self, parts: ShaperParts, servers: int = 1, earlier: "Server | None" = None):
        self._pacer = Pacer(parts.quotas, servers) if parts.quotas else None
        if self._pacer and earlier and earlier._pacer:
            self._pacer = self._pacer.continuing(earlier._pacer)
        self._parts, self._reader = parts, RequestReader(parts)
        self._counts, self._lock = Counter({"requests": 0}), threading.Lock()
        self._clock_offset = time.time_ns() - time.monotonic_ns()

    @property
    def counts(self) -> dict[str, int]:
        """How many requests there were, and how many had each fault."""
        with self._lock:
            return dict(self._counts)

    def decide(self, request: object, bidders: object) -> Decision:
        """See `Shaper.decide`."""
        parts, fields, notes = self._parts, self._reader.fields(request), ["requests"]
        auction_id = text_of(fields.get("auction_id"))
        if auction_id is None or auction_id in NULL_WORDS or _ROUNDED.fullmatch(auction_id):
            auction_id = uuid.uuid4().hex
            notes.append("missing auction_id")
        now, logged_time = self._time(fields.get("timestamp"), notes)
        read = self._reader.read(fields, bidders, now, notes)
        chances = np.empty(len(read.order))
        chances[read.order] = parts.probabilities(read.candidates)
        keys = np.array([bidder.key for bidder in read.bidders], np.uint64)
        coins = toss(parts.key, auction_id, keys)

        holdout = parts.holdout
        if self._pacer is None or not read.names:
            is_held = coins[-1] < holdout
            calls = (coins[:-1] < chances) | is_held
        else:
            places = np.array([bidder.quota for bidder in read.bidders], np.int64)
            with self._pacer.lock:
                factors = self._pacer.factors(now, places, holdout + (1 - holdout) * chances)
                if factors is None:
                    factors = (places < 0).astype(np.float64)
                    notes.append("late")
                tightest = float(factors.min())
                holdout, chances = holdout * tightest, chances * factors
                is_held = coins[-1] < holdout
                calls = (coins[:-1] < chances) | is_held
                self._pacer.record(places[calls & (places >= 0)])
            notes += ["paced"] * (tightest < 1)
        with self._lock:
            for note in notes:
                self._counts[note] += 1
        return Decision(
            [name for name, call in zip(read.names, calls.tolist(), strict=True) if call],
            dict(zip(read.names, chances.tolist(), strict=True)),
            bool(is_held),
            holdout,
            read,
            {"auction_id": auction_id, "timestamp": logged_time},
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
