"""A bid log, replayed slot by slot."""

from typing import Any, ClassVar

from callout_gym.core.arrays import Bools, Ints
from callout_gym.core.draws import Draws
from callout_gym.core.errors import CalloutError, real_number, shown
from callout_gym.core.keywords import check_keywords
from callout_gym.core.layout import MAX_PRICE
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.imputation import Imputer
from callout_gym.markets.base import Market, Slots


class ReplayMarket(Market):
    """The auctions of a log, in order, with their bids held fixed.

    `missing` says what a bidder without an answer would have bid: `no_bid`, `resample`,
    `matched`, or `auto` to choose from what the log records. Filling a log that records no
    no-bids needs `assume_all_bid`. `reserve` overrides the log's floors.
    """

    kind: ClassVar[str] = "replay"
    population_seed = 0  # a log's bidders are the same in every episode

    def __init__(
        self,
        log: BidLog,
        missing: str = "auto",
        *,
        reserve: float | None = None,
        assume_all_bid: bool = False,
        **unknown: object,
    ) -> None:
        check_keywords("ReplayMarket", unknown, ReplayMarket.__init__)
        if not isinstance(log, BidLog):
            raise CalloutError(
                f"log must be a BidLog, from read_log or BidLog.from_arrays, not {shown(log)}."
            )
        self.log = log
        self.n_bidders, self.n_segments = log.n_bidders, log.n_segments
        self.reserve = None if reserve is None else real_number("reserve", reserve, 0, MAX_PRICE)
        self.assume_all_bid = assume_all_bid
        self._imputer = Imputer(log, missing, assume_all_bid=assume_all_bid)

    @property
    def missing(self) -> str:
        """The way of filling in use; never `auto`."""
        return self._imputer.method

    @property
    def bidder_names(self) -> tuple[str, ...]:
        return self.log.bidder_names

    @property
    def segment_names(self) -> tuple[str, ...]:
        return self.log.segment_names

    @property
    def n_slots(self) -> int:
        return self.log.n_slots

    @property
    def timestamps(self) -> Ints | None:
        return self.log.timestamps

    def draw_slots(self, bidders: None, draws: Draws, count: int) -> Slots:
        start, stop = draws.start, draws.start + count
        bids, filled = self._imputer.block(draws, start, stop)
        reserves = self.log.reserves[start:stop] if self.reserve is None else self.reserve
        return Slots(bids, reserves, self.log.segments[start:stop], filled)

    def logged_calls(self, start: int, stop: int) -> Bools | None:
        # To fill an absent bidder's bid is to say that it was not called.
        known = self.log.says_who_was_called or self.missing != "no_bid"
        return self.log.called(start, stop) if known else None

    def logged_share(self, horizon: int) -> float:
        """Today's calls on the first slots, as a part of calling everyone; 1 if it is not known."""
        if self.logged_calls(0, 1) is None:
            return 1.0
        return self.log.between(0, horizon).n_calls / (horizon * self.n_bidders)

    def between(self, start: int, stop: int) -> "ReplayMarket":
        """Slots `start` to `stop` as a market of their own, filled from those slots alone."""
        # The whole log has passed the check on no-bids, which a part of it might fail by chance.
        part = self.log.between(start, stop)
        return ReplayMarket(part, self.missing, reserve=self.reserve, assume_all_bid=True)

    def to_json(self) -> dict[str, Any]:
        """`log` is None for a log that was not read from files."""
        return {
            "kind": self.kind,
            "log": self.log.source,
            "missing": self.missing,
            "reserve": self.reserve,
            "assume_all_bid": self.assume_all_bid,
        }

    def __repr__(self) -> str:
        return f"ReplayMarket({self.log!r}, missing={self.missing!r}, reserve={self.reserve})"
