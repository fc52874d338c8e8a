"""Finding columns that identify a person or a device, whose values a model would store."""

import re
from collections.abc import Sequence

from callout_gym.core import plain

_PERSONAL_NAME = re.compile(
    r"(request|ortb2)?(hashed|sha1|sha256|md5)?"
    r"((user|device|visitor|cookie|session|browser|customer|member|subscriber|household|person"
    r"|viewer|advertising|android|install|login|exchangeuser|buyeruser)(id|uid|uuid|guid)s?"
    r"|(user|device|client|remote|visitor|source|src)?(ip|ipv4|ipv6)(addr|address)?|remoteaddr"
    r"|(user|customer|login)?(e?mail(address)?|phone(number|no)|msisdn)|xforwardedfor"
    r"|(user|device)?(buyeruid|eids?|ifa|ifv|idfa|idfv|gaid|aaid|maid|imei|fingerprint)"
    r"|(user|device)?(did|dpid|mac)(sha1|md5)|macaddress|uid2?|tdid|rampid|id5id|sharedid|pubcid"
    r"|ppid|(user|full|first|last)name)"
    r"(hash|hashed|sha1|sha256|md5)?"
)
_ADDRESSES = {
    "email addresses": re.compile(r"[^@\s/]+@[^@\s/]+\.[A-Za-z]{2,}"),
    "IP addresses": re.compile(
        r"(::ffff:)?\d{1,3}(\.\d{1,3}){3}([:/]\d+)?|(?=.*(::|(:.*){5}))[\da-fA-F:]{6,39}(/\d+)?"
    ),
    "phone numbers": re.compile(r"\+\d[\d ()-]{7,18}|\(?\d{3}\)?[ -]\d{3}-\d{4}"),
}
# A UUID, a hash or a random token. Inventory has such ids too, and its column says so.
_TOKEN = re.compile(
    r"([a-zA-Z]+[_:-])?([\da-fA-F-]{16,}|(?=(.*\d){2})(?=(.*[A-Z]){3})[\w+/=-]{20,})"
)
_INVENTORY = re.compile(
    "site|domain|app|bundle|pub|seller|account|placement|unit|slot|tag|zone|gpid|deal|inventory"
    "|channel|content|segment|source|network|supply"
)
_MIN_TOKENS = 50
_MIN_SHARE = 0.2  # of the distinct values; a list of sites may hold a few bare addresses
_SAMPLE = 1000
_MAX_LENGTH = 200


def why_it_identifies(name: str, values: Sequence[str] = ()) -> str | None:
    """Why a column with these distinct values identifies a person or a device; else None."""
    name = plain(name)
    if _PERSONAL_NAME.fullmatch(name):
        return "its name says that it identifies a person or a device, and a model stores values"
    sample = [value[:_MAX_LENGTH] for value in values[:: max(1, len(values) // _SAMPLE)]]

    def is_common(pattern: re.Pattern[str]) -> bool:
        return sum(bool(pattern.fullmatch(value)) for value in sample) > _MIN_SHARE * len(sample)

    if not name.endswith(("version", "ver", "osv")):  # 120.0.0.0 is a browser
        for kind, pattern in _ADDRESSES.items():
            if is_common(pattern):
                return f"it holds {kind}, which identify people, and a model stores values"
    if len(values) >= _MIN_TOKENS and not _INVENTORY.search(name) and is_common(_TOKEN):
        return (
            "it holds ids that may identify a person or a device (if they name inventory, say so "
            "in the column's name, as in placement_id)"
        )
    return None
