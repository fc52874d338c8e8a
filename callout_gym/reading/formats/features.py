"""The usual features of a request, from the OpenRTB objects that all the formats share."""

from collections import Counter

from callout_gym.io import Record, child, children, code
from callout_gym.io.records import text

LABEL = "analyticsLabels."  # and then the analytics key of a shaping rule
# The analytics key and values with which exported rules log the group that an auction drew.
GROUP_KEY = "callout"
SHAPED_GROUP = "shaped"
HOLDOUT_GROUP = "holdout"
# Prebid picks the highest bid, and passes it on at its own price.
FIRST_PRICE: Record = {"auction_type": "first_price"}
OTHER_NAMES = {"device": "device_type", "user_matched": "has_user_id"}
# Without punctuation, as `columns.plain` gives them.
FEATURES = frozenset(
    ("country", "device", "devicetype", "domain", "size", "placement", "hasuserid", "usermatched")
)
# The note in a log's account for each feature that was filled from a field which no rule tests.
STAND_INS = {
    "country": "countries taken from user.geo.country",
    "domain": "domains taken from app.bundle",
}


def request_features(request: Record, notes: Counter[str]) -> Record:
    """`country`, `device_type` and `domain` where a request has them, and `has_user_id`."""
    device = child(request, "device")
    site = child(request, "site")
    app = child(request, "app")
    user = child(request, "user")
    features = {
        "country": text(child(device, "geo"), "country"),
        "device_type": code(device, "devicetype"),
        "domain": text(site, "domain"),
        "has_user_id": as_flag(user.get("buyeruid") or user.get("eids") or _older_eids(user)),
    }
    stand_ins = {"country": text(child(user, "geo"), "country"), "domain": text(app, "bundle")}
    for name, value in stand_ins.items():
        if value and not features[name]:
            features[name] = value
            notes[STAND_INS[name]] += 1
    features["domain"] = features["domain"] or text(app, "domain")
    return {name: value for name, value in features.items() if value}


def rules_group(fields: Record) -> Record:
    """The column `holdout`, if these fields have the label of exported rules."""
    group = fields.get(LABEL + GROUP_KEY)
    is_ours = group in (SHAPED_GROUP, HOLDOUT_GROUP)
    return {"holdout": as_flag(group == HOLDOUT_GROUP)} if is_ours else {}


def as_flag(value: object) -> str:
    """`true` or `false`."""
    return "true" if value else "false"


def imp_features(imp: Record) -> Record:
    """`placement`, and the first `size` that the slot offers, where an imp has them."""
    banner = child(imp, "banner")
    shapes = (banner, *children(banner, "format"), child(imp, "video"))
    sizes = (f"{code(s, 'w')}x{code(s, 'h')}" for s in shapes if text(s, "w") and text(s, "h"))
    features = {"placement": text(imp, "tagid"), "size": next(sizes, "")}
    return {name: value for name, value in features.items() if value}


def _older_eids(user: Record) -> object:
    return child(user, "ext").get("eids")
