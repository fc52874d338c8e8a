"""From an OpenRTB request and its response to each bidder's answer on each imp."""

from collections.abc import Iterable, Iterator, Sequence

from callout_gym.core import CalloutError, keyword
from callout_gym.io import number
from callout_gym.logs import MAX_CALLS
from callout_gym.reading.formats.adapter import BidderAnswer, Output
from callout_gym.reading.formats.openrtb_objects import (
    FIXED_PRICE,
    Bid,
    BidRequest,
    Deal,
    Imp,
    Obstacle,
    Price,
    Response,
)

_BELOW_FLOOR = ("301", "304")
_NO_PRICE = Price(None, None)
_STRAY_BIDS = "Some bids name an imp that their request lacks, and were passed over."


class RoundTrip:
    """A request and a response to it, either of which the log may lack.

    Args:
        request: The request.
        response: The response, which is empty for a no-bid.
        output: Takes the notes.
        bidder: Who was called, if the envelope says so.
        outcome: `timeout` or `not_called`, if the envelope says so.
    """

    def __init__(
        self,
        request: BidRequest | None,
        response: Response,
        output: Output,
        bidder: str = "",
        outcome: str | None = None,
    ) -> None:
        self.request = request
        self.response = response
        self.output = output
        self.bidder = bidder
        self.outcome = outcome
        self._imps = request.imps if request else {}
        self._statuses = self._by_bidder(response.tried) if response.tried else response.tried
        self._tried = {name.casefold(): name for name in self._statuses} if self._statuses else {}
        self._obstacle = response.obstacle

    def answers(self, place: int) -> list[BidderAnswer]:
        """A row for each bid, for each call without one, and for each imp without a call."""
        response = self.response
        has_entries = not self.outcome and (response.bids or response.non_bids)
        answers = list(self._stated_answers()) if has_entries else []
        imp_ids = list(self._imps or dict.fromkeys(answer.ad_unit for answer in answers)) or [""]
        self._count_calls(len(imp_ids))
        if self.bidder and not answers:  # as most calls end
            status = self.outcome or "no_bid"
            answers = [self._answer(imp_id, self.bidder, status) for imp_id in imp_ids]
        else:
            answers += self._silent_calls(imp_ids, answers)
            with_rows = {answer.ad_unit for answer in answers}
            answers += [self._answer(imp_id, "") for imp_id in imp_ids if imp_id not in with_rows]
        for answer in answers if self._imps else ():
            imp = self._imps[answer.ad_unit]
            self._obstacle = self._obstacle or imp.obstacle
            if imp.multiplier != 1:
                _multiply(answer, imp.multiplier)
        if self._obstacle:
            self.output.refuse(place, *self._obstacle)
            return []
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
                yield from self._open_floor(answer)
            elif call in calls_with_bids:
                continue
            elif bid.status in _BELOW_FLOOR and bid.price.amount is not None:
                answer.bid, answer.currency = bid.price
            yield answer

    def _bidder_of(self, bid: Bid) -> str:
        if self.bidder:
            return self.bidder
        if self.response.tried is not None or bid.adapter:
            return self._called_for(bid)
        if chosen := self.output.columns.chosen.get("bidder"):
            return str(bid.fields.get(chosen, bid.seat))
        self.output.note(
            "answers whose seat was taken for the bidder",
            "Nothing names the bidder, so each `seat` was taken for one, though in OpenRTB a seat "
            "is a bidder's customer. Say where the bidder is with "
            f"{keyword('columns', {'bidder': 'PATH'})}.",
        )
        return bid.seat

    def _called_for(self, bid: Bid) -> str:
        """Prebid Server's seat may be an alternate name, and its adapter may stand for an alias."""
        if not bid.adapter or (self.request and bid.seat in self.request.aliases):
            return bid.seat
        named = self._imps[bid.imp_id].candidates if bid.imp_id in self._imps else ()
        return bid.seat if bid.seat in named and bid.adapter not in named else bid.adapter

    def _by_bidder(self, tried: dict[str, str]) -> dict[str, str]:
        """Java keys its times by seat, and its errors by the bidder that it called."""
        called = {bid.seat: self._called_for(bid) for bid in self.response.bids}
        errors = {name: status for name, status in tried.items() if status != "no_bid"}
        return dict.fromkeys((called.get(name, name) for name in tried), "no_bid") | errors

    def _judge(self, bid: Bid, answer: BidderAnswer) -> None:
        """Give the answer its price, and the status that the imp's rules lead to."""
        imp = self._imps.get(answer.ad_unit)
        is_accepted = self.response.tried is not None  # Prebid Server returns no other bids
        deal = imp.deals.get(bid.deal_id) if imp and bid.deal_id else None
        if self.request and imp and not is_accepted and _is_blocked(self.request, bid, imp, deal):
            answer.status = "rejected"
            self.output.note_rejected()
            return
        floor = imp.floor if imp else _NO_PRICE
        if bid.floor and (not self.request or self.request.enforces_floors):
            floor = bid.floor  # Java's floors module sets it on the bidder's copy of the request
        open_floor = floor
        price = bid.price
        answer.status = "bid"
        if not is_accepted and _is_below(price, deal.floor if deal else floor):
            answer.status = "below_floor"
        elif deal:
            price, floor = self._on_terms(deal, price, floor, is_accepted)
        elif _is_below(price, floor):
            floor = price
        if answer.status == "bid" and _is_below(price, open_floor):
            self.output.note_under_floor()
        answer.bid, answer.currency = price
        answer.reserve, answer.reserve_currency = floor

    def _on_terms(
        self, deal: Deal, price: Price, floor: Price, is_accepted: bool
    ) -> tuple[Price, Price]:
        """What a bid on a deal offers, and the least that it pays if it wins."""
        self._obstacle = self._obstacle or deal.obstacle
        auction = self.request.fields.get("auction_type") if self.request else None
        has_floor = number(deal.floor.amount) > 0
        if (deal.auction or auction) == FIXED_PRICE and has_floor:
            return deal.floor, deal.floor
        if deal.auction == "first_price" and auction == "second_price":
            return price, price
        if deal.auction not in ("", auction) and not is_accepted:
            self._obstacle = Obstacle("a deal's own at", "sets another rule for what a winner pays")
        if has_floor and not is_accepted:
            return price, deal.floor
        return price, price if _is_below(price, floor) else floor

    def _open_floor(self, answer: BidderAnswer) -> Iterator[BidderAnswer]:
        """A row that keeps the imp's floor the reserve, beside a deal's bid with a higher one."""
        imp = self._imps.get(answer.ad_unit)
        if imp and imp.deals and number(answer.reserve) > number(imp.floor.amount):
            yield self._answer(answer.ad_unit, answer.bidder, "no_bid")

    def _count_calls(self, n_imps: int) -> None:
        n_bidders = len(self._tried)
        if self.request:  # one request may go with many responses
            self.request.n_bidders += n_bidders or 1
            n_bidders = self.request.n_bidders
        if n_imps * n_bidders > MAX_CALLS:
            raise CalloutError(
                f"{self.output.table.name}: a request has {n_imps:,} imps and at least "
                f"{n_bidders:,} bidders, and the limit is {MAX_CALLS:,} calls. Remove it."
            )

    def _silent_calls(
        self, imp_ids: list[str], stated: list[BidderAnswer]
    ) -> Iterator[BidderAnswer]:
        """The calls that the response says nothing about."""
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
        tried = self._statuses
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


def turns_on_terms(request: BidRequest, bid: Bid) -> bool:
    """Whether the bid would be misjudged by its imp's floor alone."""
    imp = request.imps.get(bid.imp_id)
    return imp is not None and (
        imp.multiplier != 1 or bid.deal_id in imp.deals or _is_blocked(request, bid, imp, None)
    )


def _is_blocked(request: BidRequest, bid: Bid, imp: Imp, deal: Deal | None) -> bool:
    blocks = request.blocks
    if blocks and (bid.seat in blocks["bseat"] or _is_left_out([bid.seat], blocks["wseat"])):
        return True
    if deal:  # its own terms replace the open auction's
        return _is_left_out([bid.seat], deal.seats) or _is_left_out(bid.domains, deal.domains)
    if imp.deals_only or _is_listed(bid.attributes, imp.blocked_attributes):
        return True
    if not blocks:
        return False
    categories = [name for each in bid.categories for name in (each, each.partition("-")[0])]
    return (
        _is_listed(bid.domains, blocks["badv"])
        or _is_listed([bid.bundle], blocks["bapp"])
        or _is_listed(categories, blocks["bcat"])
        or _is_left_out(categories, blocks["acat"])
    )


def _is_listed(names: Sequence[str], listed: list[str]) -> bool:
    return bool(listed) and not {*map(str.casefold, names)}.isdisjoint(map(str.casefold, listed))


def _is_left_out(names: Sequence[str], allowed: list[str]) -> bool:
    """An empty list allows all, and a bid that states nothing is not held to it."""
    return bool(allowed) and any(names) and not _is_listed(names, allowed)


def _multiply(answer: BidderAnswer, impressions: float) -> None:
    """A price is for one impression, and a screen in public may sell many with one play."""
    if number(answer.bid) > 0:
        answer.bid = repr(number(answer.bid) * impressions)
    if number(answer.reserve) > 0:
        answer.reserve = repr(number(answer.reserve) * impressions)


def _is_below(price: Price, floor: Price) -> bool:
    """False for two currencies: those are compared once the user's rates have been applied."""
    same_currency = str(price.currency).upper() == str(floor.currency).upper()
    return same_currency and 0 < number(price.amount) < number(floor.amount)
