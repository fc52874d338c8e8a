"""The rules files of Prebid.js and of Prebid Server in Java and Go.

Each has two weighted groups. One excludes bidders, and the other, the holdout, excludes nobody.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from callout_agents.serving.prebid.targets import COUNTRY, DEVICE, GO, JAVA, JS, SYNCED, Key
from callout_agents.serving.tables.call_table import DEFAULT
from callout_gym.reading import GROUP_KEY, HOLDOUT_GROUP, SHAPED_GROUP

FORMAT_VERSION = 1
NAME = "callout-gym"  # of the first rule set; after it come the columns that its functions read
SIGNATURE = rb'^\s*\{\s*"enabled".{0,200}"name":\s*"callout-gym'

Json = dict[str, Any]
Path = tuple[str, ...]  # a value or `*` for each key
Exclusions = Mapping[Path, Sequence[str]]  # the bidders that each leaf of a tree excludes

_ESCAPES = {ord(mark): f"\\u{ord(mark):04x}" for mark in "<>&"}  # so that it can stand in a page


def rules_text(target: str, keys: Sequence[Key], exclusions: Exclusions, holdout: int) -> str:
    """The file for a target. `holdout` is in percent, since the servers take whole weights."""
    functions = [str(key.function) for key in keys]
    named = {
        "name": " | ".join([NAME, *(key.name for key in keys)]),
        "version": str(FORMAT_VERSION),
    }
    # Prebid.js ignores a stage with underscores, and Go refuses one without.
    stage = {"stage": "processed_auction_request" if target == GO else "processed-auction-request"}
    rules: Json = {"enabled": True}
    if target == JS:
        first, *others = (
            stage | {"modelGroups": groups} for groups in _page(functions, exclusions, holdout)
        )
        rules["ruleSets"] = [named | first, *others]
    elif target == JAVA:
        # Java keeps its cached rules until it meets a later time.
        rules["timestamp"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        groups = _server(functions, exclusions, holdout, labels=True)
        rules["ruleSets"] = [named | stage | {"modelGroups": groups}]
    else:  # Go drops a rule set that logs a label
        groups = _server(functions, exclusions, holdout, labels=False)
        rules["rulesets"] = [named | stage | {"modelgroups": groups}]
    return json.dumps(rules, separators=(",", ":")).translate(_ESCAPES) + "\n"


def _page(functions: Sequence[str], exclusions: Exclusions, holdout: int) -> Iterator[list[Json]]:
    """The groups of each rule set of Prebid.js, whose conditions are joined by OR.

    A rule set serves one node of the tree. Its first rule matches every request that lies outside
    that node, and does nothing. So one rule set acts on an auction, and its draw is the auction's.
    Its other rules test the last key, unless that is the device, which has only a function `In`.
    """
    depth = len(functions) - (bool(functions) and functions[-1] != DEVICE)
    nodes: dict[Path, dict[Path, Sequence[str]]] = defaultdict(dict)
    for path, bidders in exclusions.items():
        nodes[path[:depth]][path[depth:]] = bidders
    for node, leaves in nodes.items():
        guards = []
        outside = []
        for at, (function, value) in enumerate(zip(functions, node, strict=False)):
            siblings = (other[at] for other in nodes if other[:at] == node[:at])
            values = [value] if value != DEFAULT else sorted(set(siblings) - {DEFAULT})
            if values:
                listed = list(map(int, values)) if function == DEVICE else values
                guards.append({"function": f"{function}In", "args": [listed]})
                outside.append("true" if value == DEFAULT else "false")
        default = leaves.pop((DEFAULT,) * (len(functions) - depth))
        shaped: Json = {"weight": 100 - holdout, "analyticsKey": GROUP_KEY}
        held: Json = {"weight": holdout, "analyticsKey": GROUP_KEY}
        if guards:
            held |= {"schema": guards, "rules": [{"conditions": outside, "results": []}]}
        # No text equals the condition "false", and no truth value equals "-".
        rules: list[Json] = [{"conditions": [*outside, "false"], "results": []}] if guards else []
        label = _label(SHAPED_GROUP) | {"analyticsKey": GROUP_KEY}  # only a default inherits it
        rules += [
            {"conditions": ["-"] * len(guards) + [value], "results": [*_on_page(bidders), label]}
            for (value,), bidders in leaves.items()
            if bidders != default
        ]
        if len(rules) > bool(guards):
            shaped |= {"schema": [*guards, {"function": functions[-1]}], "rules": rules}
        elif guards:
            shaped |= {"schema": guards, "rules": held["rules"]}
        shaped["default"] = [*_on_page(default), _label(SHAPED_GROUP)]
        yield [shaped, held | {"default": [_label(HOLDOUT_GROUP)]}]


def _on_page(bidders: Sequence[str]) -> list[Json]:
    # As an object, and not in a list, these arguments would block every bidder.
    return [{"function": "excludeBidders", "args": [{"bidders": bidders}]}] if bidders else []


def _server(
    functions: Sequence[str], exclusions: Exclusions, holdout: int, labels: bool
) -> list[Json]:
    """The groups of a server. It never backtracks, so every node has its `*`."""
    by_sync = SYNCED in functions
    functions = [function for function in functions if function != SYNCED]
    rules = []
    for path in dict.fromkeys(path[: len(functions)] for path in exclusions):
        results = []
        for bidders, arguments in _by_sync(exclusions, path, by_sync):
            if bidders:  # an empty list is an error
                label = {"analyticsValue": SHAPED_GROUP} if labels else {}
                arguments = {"bidders": bidders, **arguments, **label}
                results.append({"function": "excludeBidders", "args": arguments})
        # A rule that removes nobody reports nothing by itself.
        results += [_label(SHAPED_GROUP)] * labels
        rules.append({"conditions": list(path) or [DEFAULT], "results": results})
    schema = [{"function": function} for function in functions or [COUNTRY]]
    shaped = {"schema": schema, "rules": rules, "default": rules[0]["results"]}
    held = {
        "schema": [{"function": COUNTRY}],
        "rules": [{"conditions": [DEFAULT], "results": [_label(HOLDOUT_GROUP)] * labels}],
        "default": [_label(HOLDOUT_GROUP)] * labels,
    }
    key = {"analyticsKey": GROUP_KEY} if labels else {}
    return [{"weight": 100 - holdout, **key, **shaped}, {"weight": holdout, **key, **held}]


def _by_sync(exclusions: Exclusions, path: Path, by_sync: bool) -> list[tuple[Sequence[str], Json]]:
    """Whom a rule excludes: in any case, only without a cookie sync, and only with one."""
    if not by_sync:
        return [(exclusions[path], {})]
    without, synced = (
        exclusions.get((*path, value), exclusions[*path, DEFAULT]) for value in ("false", "true")
    )
    return [
        ([bidder for bidder in without if bidder in synced], {}),
        ([bidder for bidder in without if bidder not in synced], {SYNCED: False}),
        ([bidder for bidder in synced if bidder not in without], {SYNCED: True}),
    ]


def _label(group: str) -> Json:
    return {"function": "logAtag", "args": {"analyticsValue": group}}
