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
# As OpenRTB's protobuf names them.
_DEVICE_TYPES = {
    "MOBILE": "1",
    "PERSONAL_COMPUTER": "2",
    "CONNECTED_TV": "3",
    "HIGHEND_PHONE": "4",
    "TABLET": "5",
    "CONNECTED_DEVICE": "6",
    "SET_TOP_BOX": "7",
    "OOH_DEVICE": "8",
}


def request_features(request: Record, notes: Counter[str]) -> Record:
    """`country`, `device_type` and `domain` where a request has them, and `has_user_id`."""
    device = child(request, "device")
    user = child(request, "user")
    features: Record = {}
    country = text(child(device, "geo"), "country")
    if not country and (country := text(child(user, "geo"), "country")):
        notes[STAND_INS["country"]] += 1
    if country:
        features["country"] = country
    if device_type := code(device, "devicetype"):
        features["device_type"] = _DEVICE_TYPES.get(device_type, device_type)
    domain = text(child(request, "site"), "domain")
    if not domain and (domain := text(child(request, "app"), "bundle")):
        notes[STAND_INS["domain"]] += 1
    if domain := domain or text(child(request, "app"), "domain"):
        features["domain"] = domain
    has_user_id = user.get("buyeruid") or user.get("eids") or child(user, "ext").get("eids")
    features["has_user_id"] = "true" if has_user_id else "false"
    return features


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
    features: Record = {}
    if placement := text(imp, "tagid"):
        features["placement"] = placement
    banner = child(imp, "banner")
    for shape in (banner, *children(banner, "format"), child(imp, "video")):
        if (width := code(shape, "w")) and (height := code(shape, "h")):
            features["size"] = f"{width}x{height}"
            break
    return features
