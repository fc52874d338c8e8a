"""From an OpenRTB request and its response to each bidder's answer on each imp."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from callout_gym.core import CalloutError, keyword
from callout_gym.io import number
from callout_gym.logs import MAX_CALLS
from callout_gym.reading.formats.adapter import BidderAnswer, Output
from callout_gym.reading.formats.openrtb_objects import Bid, BidRequest, Price, Response

_BELOW_FLOOR = ("301", "304")
_NO_PRICE = Price(None, None)
_STRAY_BIDS = "Some bids name an imp that their request lacks, and were passed over."


@dataclass
class RoundTrip:
    """A request and a response to it, either of which the log may lack."""

    request: BidRequest | None
    response: Response
    output: Output
    bidder: str = ""  # who was called, if the envelope says so
    outcome: str | None = None  # `timeout` or `not_called`, if the envelope says so

    def __post_init__(self) -> None:
        self._imps = self.request.imps if self.request else {}
        self._tried = {name.casefold(): name for name in self.response.tried or ()}

    def answers(self) -> list[BidderAnswer]:
        """A row for each bid, for each call without one, and for each imp without a call."""
        answers = [] if self.outcome else list(self._stated_answers())
        imp_ids = list(self._imps or dict.fromkeys(answer.ad_unit for answer in answers)) or [""]
        answers += self._silent_calls(imp_ids, answers)
        with_rows = {answer.ad_unit for answer in answers}
        answers += [self._answer(imp_id, "") for imp_id in imp_ids if imp_id not in with_rows]
        return answers

    def _stated_answers(self) -> Iterator[BidderAnswer]:
        calls_with_bids = set()
        for bid in (*self.response.bids, *self.response.non_bids):
            imp_id = bid.imp_id or (next(iter(self._imps)) if len(self._imps) == 1 else "")
            if self._imps and imp_id not in self._imps:
                self.output.note("bids on an unknown imp passed over", _STRAY_BIDS)
                continue
            answer = self._answer(imp_id, self._bidder_of(bid), bid.status)
            answer.fields = bid.fields | answer.fields
            call = (imp_id, answer.bidder.casefold())
            if bid.status is None:
                calls_with_bids.add(call)
                self._judge(bid, answer)
            elif call in calls_with_bids:
                continue
            elif bid.status in _BELOW_FLOOR and bid.price.amount is not None:
                answer.bid, answer.currency = bid.price
            yield answer

    def _bidder_of(self, bid: Bid) -> str:
        if self.bidder:
            return self.bidder
        if self.response.tried is not None or bid.adapter:
            # The seat may be an alternate name, and the adapter that of an alias's parent.
            names = [name for name in (bid.adapter, bid.seat) if name]
            tried = [name for name in names if name.casefold() in self._tried]
            return next(iter(tried + names), "")
        if chosen := self.output.columns.chosen.get("bidder"):
            return str(bid.fields.get(chosen, bid.seat))
        self.output.note(
            "answers whose seat was taken for the bidder",
            "Nothing names the bidder, so each `seat` was taken for one, though in OpenRTB a seat "
            "is a bidder's customer. Say where the bidder is with "
            f"{keyword('columns', {'bidder': 'PATH'})}.",
        )
        return bid.seat

    def _judge(self, bid: Bid, answer: BidderAnswer) -> None:
        """Give the answer its price, and the status that the imp's rules lead to."""
        imp = self._imps.get(answer.ad_unit)
        is_accepted = self.response.tried is not None  # Prebid Server returns no other bids
        deal_floor = imp.deal_floors.get(bid.deal_id) if imp and bid.deal_id else None
        if imp and imp.deals_only and not (deal_floor or is_accepted):
            answer.status = "rejected"
            self.output.note_rejected()
            return
        answer.status = "bid"
        answer.bid, answer.currency = bid.price
        floor = imp.floor if imp else bid.floor or _NO_PRICE
        answer.reserve, answer.reserve_currency = floor
        if not is_accepted and _is_below(bid.price, deal_floor or floor):
            answer.status = "below_floor"
        elif _is_below(bid.price, floor):
            has_floor = deal_floor and not is_accepted and number(deal_floor.amount) > 0
            answer.reserve, answer.reserve_currency = (
                deal_floor if deal_floor and has_floor else bid.price
            )
            self.output.note_under_floor()

    def _silent_calls(
        self, imp_ids: list[str], stated: list[BidderAnswer]
    ) -> Iterator[BidderAnswer]:
        """The calls that the response says nothing about."""
        n_bidders = len(self._tried)
        if self.request:  # one request may go with many responses
            self.request.n_bidders += max(n_bidders, 1)
            n_bidders = self.request.n_bidders
        if len(imp_ids) * n_bidders > MAX_CALLS:
            raise CalloutError(
                f"{self.output.table.name}: a request has {len(imp_ids):,} imps and at least "
                f"{n_bidders:,} bidders, and the limit is {MAX_CALLS:,} calls. Remove it."
            )
        answered = {(answer.ad_unit, answer.bidder.casefold()) for answer in stated}
        # Where even no-bids are listed, a bidder with entries was not asked about other imps.
        listed = {bidder for _, bidder in answered} if self.response.lists_no_bids else set()
        for imp_id in imp_ids:
            for bidder, status in self._candidates(imp_id, listed):
                if (imp_id, bidder.casefold()) not in answered:
                    yield self._answer(imp_id, bidder, status)

    def _candidates(self, imp_id: str, listed: set[str]) -> Iterable[tuple[str, str]]:
        """Who might have been called for an imp, each with its status if it gave no answer."""
        if self.bidder:
            return [(self.bidder, self.outcome or "no_bid")]
        named = self._imps[imp_id].candidates if self._imps else ()
        tried = self.response.tried
        if tried is None:
            return [(bidder, self.outcome or "no_bid") for bidder in named]
        if not named:
            return [
                (name, status) for name, status in tried.items() if name.casefold() not in listed
            ]
        spellings = (self._tried.get(bidder.casefold(), bidder) for bidder in named)
        return [(bidder, tried.get(bidder, "not_called")) for bidder in spellings]

    def _answer(self, imp_id: str, bidder: str, status: str | None = None) -> BidderAnswer:
        answer = BidderAnswer(imp_id, bidder, status)
        if self.request and (imp := self._imps.get(imp_id)):
            answer.reserve, answer.reserve_currency = imp.floor
            answer.fields = imp.fields | self.request.fields
            if bidder in self.request.synced_bidders:
                answer.fields["has_user_id"] = "true"
        if self.response.fields:
            answer.fields = self.response.fields | answer.fields
        return answer


def _is_below(price: Price, floor: Price) -> bool:
    """False for two currencies: those are compared once the user's rates have been applied."""
    same_currency = str(price.currency).upper() == str(floor.currency).upper()
    return same_currency and 0 < number(price.amount) < number(floor.amount)
