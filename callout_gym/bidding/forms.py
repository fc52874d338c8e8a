"""From the `bidding` keyword to a checked rule, and back to its JSON form."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from callout_gym.bidding.custom import BiddingRule
from callout_gym.bidding.rules import HIDDEN_FIELDS, Budgets, BuiltInRule, Goals, Shading
from callout_gym.core import Bidding, CalloutError, keyword, one_of, shown

Rule = BuiltInRule | BiddingRule
_KINDS: dict[str, type[BuiltInRule]] = {rule.kind: rule for rule in (Shading, Budgets, Goals)}


@dataclass(frozen=True)
class Mixed(Bidding):
    """A rule for each bidder, or None for one who bids its value. Users give it as a list."""

    rules: tuple[Rule | None, ...]
    kind: str = field(default="mixed", init=False, repr=False)

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "rules": [rule and bidding_form(rule) for rule in self.rules]}

    def _public(self) -> Self:
        return dataclasses.replace(self, rules=tuple(r and r._public() for r in self.rules))


class _CustomForm(dict[str, Any]):
    """The JSON form of a user's rule, which within this process also holds on to the rule."""

    rule: Bidding | None = None


def bidding_form(rule: Bidding) -> dict[str, Any]:
    """A rule's JSON form. Until it is written out, `as_bidding` gets even a user's rule back."""
    if not isinstance(rule, BiddingRule):
        return rule.to_json()
    form = _CustomForm(Bidding.to_json(rule))
    form.rule = rule
    return form


def as_bidding(given: object) -> Bidding | None:
    """The rule that a `bidding` keyword means: an object, its JSON form or kind, or a list."""
    if isinstance(given, Mapping) and given.get("kind") == Mixed.kind:
        given = given.get("rules", ())
    if isinstance(given, Mixed):
        return given
    if isinstance(given, list | tuple):
        return Mixed(tuple(map(_as_rule, given)))
    return _as_rule(given)


def _as_rule(given: object) -> Rule | None:
    if isinstance(given, _CustomForm) and given.rule is not None:
        given = given.rule
    if given is None or isinstance(given, BiddingRule):
        return given
    if isinstance(given, BuiltInRule) and not hasattr(given, "bid"):
        return given
    if not isinstance(given, str | Mapping):
        raise CalloutError(
            "bidding must be Shading(), Budgets(), Goals(), an instance of your own BiddingRule, "
            'a dict such as {"kind": "shading"}, or a list with one of these for each bidder, '
            f"not {shown(given)}."
        )
    dials: dict[str, Any] = {"kind": given} if isinstance(given, str) else dict(given)
    kind = dials.pop("kind", None)
    if kind == "custom":
        raise CalloutError(
            f"The bidding rule {shown(dials.get('class'))} is a class of your own, which JSON "
            "cannot hold. Pass the object again, as in gym.make(spec, bidding=...)."
        )
    return _KINDS[one_of("bidding kind", kind, _KINDS)](**dials)


def followers(bidding: Bidding, n_bidders: int) -> list[tuple[Rule, list[int]]]:
    """Each distinct rule, and the bidders who are given it."""
    rules = bidding.rules if isinstance(bidding, Mixed) else [_as_rule(bidding)] * n_bidders
    keys: dict[int, object] = {}  # hashing a rule reads all its numbers, so do it once for each
    groups: dict[object, tuple[Rule, list[int]]] = {}
    for bidder, rule in enumerate(rules):
        if rule is not None:
            if id(rule) not in keys:
                keys[id(rule)] = repr(rule) if isinstance(rule, BuiltInRule) else id(rule)
            groups.setdefault(keys[id(rule)], (rule, []))[1].append(bidder)
    return list(groups.values())


def require_fit(bidding: Bidding, n_bidders: int, auction: object) -> None:
    """Refuse a rule that does not suit the market's size or the auction."""
    if isinstance(bidding, Mixed) and len(bidding.rules) != n_bidders:
        raise CalloutError(
            f"A list for bidding must have {n_bidders} rules, one for each bidder, not "
            f"{len(bidding.rules)}. Put None for a bidder who bids its value."
        )
    for rule, _ in followers(bidding, n_bidders):
        if isinstance(rule, Shading) and auction != "first_price":
            raise CalloutError(
                "Shading needs a first-price auction: in second price a bidder gains nothing by "
                f"bidding below its value. Use {keyword('auction', 'first_price')}."
            )
        for dial in HIDDEN_FIELDS if isinstance(rule, BuiltInRule) else ():
            given = getattr(rule, dial, None)
            if isinstance(given, tuple) and len(given) != n_bidders:
                raise CalloutError(
                    f"{type(rule).__name__}'s {dial} must be one number or {n_bidders}, one for "
                    f"each bidder of the market, not {len(given)}."
                )
