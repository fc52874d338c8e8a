"""The floor of a Prebid.js ad unit: from its bids, or else from its rules."""

import math
from collections.abc import Iterator

from callout_gym.io import Record, child, number, texts
from callout_gym.io.records import text
from callout_gym.reading.formats.openrtb_objects import Price

NO_FLOOR = Price("0", None)
UNKNOWN_FLOOR = Price(None, None)

_KNOWN_FIELDS = {"adUnitCode", "mediaType", "size", "domain", "gptSlot"}
_MAX_SHAPES = 100  # each is tried against every rule


def slot_shapes(ad_unit: Record) -> list[tuple[str, str]]:
    """Each media type and size, such as `300x250`, that a unit offers. The size may be ""."""
    shapes = []
    media_types = child(ad_unit, "mediaTypes")
    for media_type in media_types:
        options = child(media_types, media_type)
        sizes = list(_sizes(options.get("sizes") or options.get("playerSize")))
        shapes += [(media_type, size) for size in sizes or [""]]
    return shapes or [("banner", size) for size in _sizes(ad_unit.get("sizes"))]


def is_enforced(bid: Record) -> bool | None:
    """Whether floors were enforced when this bid came, or None if it does not say."""
    enforced = child(bid, "floorData", "enforcements").get("enforceJS")
    return enforced if isinstance(enforced, bool) else None


def floor_on_bids(bids: list[Record]) -> Price | None:
    """Floors may differ by size or bidder. The lowest lets every accepted bid stand."""
    data = (child(bid, "floorData") for bid in bids)
    floors = [Price(d["floorValue"], d.get("floorCurrency")) for d in data if text(d, "floorValue")]
    return _lowest(floors)


def is_under(bid: Record, floor: Price) -> bool:
    """Whether a bid is below a floor, where the bid tells its price in the floor's currency."""
    price = bid.get("cpm")
    if floor.currency and bid.get("currency") and bid["currency"] != floor.currency:
        price = child(bid, "floorData").get("cpmAfterAdjustments")
    return 0 < number(price) < number(floor.amount)


def floor_by_rules(ad_unit: Record, domain: str) -> Price | None:
    """The lowest floor that the unit's own rules give any of its sizes, if they plainly give one.

    As in Prebid.js, the rule with the fewest `*` applies, and of those the most exact on the left.
    """
    floors = child(ad_unit, "floors")
    schema = child(floors, "schema")
    if not floors or not _KNOWN_FIELDS.issuperset(texts(schema, "fields")):
        return None
    delimiter = text(schema, "delimiter") or "|"
    rules = [
        (key.lower().split(delimiter), value) for key, value in child(floors, "values").items()
    ]
    rules.sort(key=lambda rule: (rule[0].count("*"), [part == "*" for part in rule[0]]))
    extension = child(ad_unit, "ortb2Imp", "ext")
    slot = text(child(extension, "data", "adserver"), "adslot")
    minimum = child(extension, "prebid", "floors").get("floorMin")
    minimum = floors.get("floorMin") if minimum in (None, "") else minimum
    found = []
    for shape in slot_shapes(ad_unit)[:_MAX_SHAPES] or [("banner", "")]:
        facts = {fact.lower() for fact in ("*", text(ad_unit, "code"), domain, slot, *shape)}
        matches = (value for parts, value in rules if facts.issuperset(parts))
        amount = next(matches, floors.get("default"))
        if amount is not None:
            amount = minimum if number(minimum) > number(amount) else amount
            found.append(Price(amount, floors.get("currency")))
    return _lowest(found)


def _lowest(floors: list[Price]) -> Price | None:
    """A floor that is no number comes first, so that it is reported."""
    unreadable = (floor for floor in floors if math.isnan(number(floor.amount)))
    return next(unreadable, None) or min(floors, key=lambda f: number(f.amount), default=None)


def _sizes(sizes: object) -> Iterator[str]:
    """Prebid.js takes `[300, 250]` as well as `[[300, 250]]`."""
    if isinstance(sizes, list):
        for size in [sizes, *sizes]:
            if isinstance(size, list) and len(size) == 2 and {str, int}.issuperset(map(type, size)):
                yield "x".join(str(side).removesuffix(".0") for side in size)
