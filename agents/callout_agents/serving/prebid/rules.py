"""Reading a rules file that `export` wrote, and running it on a log as its engine would."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from callout_agents.models import Feature, columns_of
from callout_agents.serving.calls import Calls
from callout_agents.serving.prebid.targets import GO, JAVA, JS, SYNCED, function_for, spelled
from callout_agents.serving.prebid.writing import FORMAT_VERSION, NAME, Json
from callout_agents.serving.tables.call_table import DEFAULT
from callout_gym import BidLog, CalloutError
from callout_gym.core import Array, Ints, real_number, shown
from callout_gym.logs import feature_value

Request = Mapping[str, str | None]  # what each function gives


class _Exclusion(NamedTuple):
    bidders: frozenset[str]
    if_synced: str | None  # "true" or "false", where it depends on the bidder's cookie sync


class _Test(NamedTuple):
    function: str
    among: frozenset[str] | None  # for a function that ends in `In`

    def value(self, request: Request) -> str | None:
        found = request.get(self.function)
        return found if self.among is None else str(found in self.among).lower()


class _Group(NamedTuple):
    """A model group. A rule without results is None, unlike one that only logs its label."""

    weight: float
    tests: list[_Test]
    rules: list[tuple[list[str], list[_Exclusion] | None]]
    default: list[_Exclusion] | None

    def results(self, request: Request, by_or: bool) -> list[_Exclusion] | None:
        values = [test.value(request) for test in self.tests]
        rules = self.rules
        if by_or:
            rules = [
                rule
                for rule in rules
                if any(one in (value, DEFAULT) for one, value in zip(rule[0], values, strict=True))
            ]
        else:
            for depth, value in enumerate(values):
                exact = [rule for rule in rules if rule[0][depth] == value]
                rules = exact or [rule for rule in rules if rule[0][depth] == DEFAULT]
        return rules[0][1] if rules else self.default


@dataclass(frozen=True, eq=False)
class Rules:
    """A rules file. Calling it gives its calls on a block of a log."""

    target: str
    columns: Mapping[str, str]  # the log's column for each function
    rule_sets: Sequence[tuple[_Group, _Group]]  # the shaped group, and the holdout

    @classmethod
    def parse(cls, text: str, name: str) -> "Rules":
        """Read the text of a file, which messages call `name`."""
        try:
            return cls._of(json.loads(text))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CalloutError(
            f"{name} is not rules as export writes them: {cause}. Export them again."
        )

    @classmethod
    def _of(cls, fields: Json) -> "Rules":
        target = GO if "rulesets" in fields else JAVA if "timestamp" in fields else JS
        sets = fields["rulesets" if target == GO else "ruleSets"]
        ours, *names = sets[0]["name"].split(" | ")
        if ours != NAME or fields["enabled"] is not True:
            raise ValueError(f"it is not enabled, or its first rule set is not named {NAME}")
        if sets[0]["version"] != str(FORMAT_VERSION):
            raise ValueError(f"its version is {shown(sets[0]['version'])}, so upgrade callout-gym")
        rule_sets = []
        for rule_set in sets:
            groups = rule_set["modelgroups" if target == GO else "modelGroups"]
            shaped, held = (_group(group, target) for group in groups)
            if held.default or any(results for _, results in held.rules):
                raise ValueError("its holdout excludes bidders")
            rule_sets.append((shaped, held))
        exclusions = [
            exclusion
            for shaped, _ in rule_sets
            for results in (shaped.default, *(results for _, results in shaped.rules))
            for exclusion in results or ()
        ]
        columns = {}
        if any(exclusion.if_synced for exclusion in exclusions):
            columns[SYNCED] = names.pop()
        for name in reversed(names):  # a stored file for Java may name the page's domain
            function = function_for(target, name, False) or function_for(JS, name, False)
            columns[str(function)] = name
        tested = {
            test.function
            for shaped, _ in rule_sets
            for at, test in enumerate(shaped.tests)
            if any(conditions[at] != DEFAULT for conditions, _ in shaped.rules)
        }
        if unknown := tested - columns.keys():
            raise ValueError(f"it names no column for the function {shown(min(unknown))}")
        used = {one: name for one, name in columns.items() if one in tested or one == SYNCED}
        return cls(target, used, rule_sets)

    def __call__(self, block: BidLog) -> list[Calls]:
        slots = block.row_slots()
        kinds = np.zeros(len(block.bidders), np.int64)
        requests: list[dict[str, str | None]] = [{}]  # the distinct ones, which `kinds` index
        for function, name in self.columns.items():
            codes, values = self._column(block, function)
            codes = codes if name in block.bidder_features else codes[slots]
            kinds, pairs = pd.factorize(kinds * len(values) + codes)
            requests = [
                requests[pair // len(values)] | {function: values[pair % len(values)]}
                for pair in pairs.tolist()
            ]
        names = [self._folded(name) for name in block.bidder_names]
        outcomes = [self._outcome(request) for request in requests]
        called = np.array([[name not in excluded for name in names] for excluded, _ in outcomes])
        holdout = np.zeros(block.n_slots)
        holdout[slots] = np.array([chance for _, chance in outcomes])[kinds]
        return [Calls(called.reshape(-1, len(names))[kinds, block.bidders].astype(float), holdout)]

    def _column(self, block: BidLog, function: str) -> tuple[Ints, Array]:
        """A function's results, as codes into distinct values. Those that no rule names are one."""
        column = columns_of(block)[self.columns[function]]
        texts = column.levels
        if texts is None:
            numbers = np.unique(column.values[~np.isnan(column.values)])
            texts = [str(feature_value(number, True)) for number in numbers]
        levels = Feature(function, "category", tuple(texts)).encode(column)[0]
        named = {"true", "false", *self._named()}
        results = [spelled(function, text) for text in (*texts, None)]
        values, codes = np.unique(
            [one if one in named else "" for one in results], return_inverse=True
        )
        return codes[levels], np.array([value or None for value in values.tolist()], object)

    def _named(self) -> Iterator[str]:
        for shaped, _ in self.rule_sets:
            yield from (value for test in shaped.tests for value in test.among or ())
            yield from (value for conditions, _ in shaped.rules for value in conditions)

    def _outcome(self, request: Request) -> tuple[set[str], float]:
        """The bidders that a request loses outside the holdout, and the chance of the holdout."""
        acting = [
            (results, held.weight / (shaped.weight + held.weight))
            for shaped, held in self.rule_sets
            if (results := shaped.results(request, by_or=self.target == JS)) is not None
        ]
        if len(acting) > 1:
            raise CalloutError(
                "Two rule sets act on one request, and each draws its own group, so no auction is "
                "sure to call everyone. Export the rules again."
            )
        results, holdout = acting[0] if acting else ([], 0.0)
        applying = (one for one in results if one.if_synced in (None, request.get(SYNCED)))
        return {self._folded(bidder) for one in applying for bidder in one.bidders}, holdout

    def _folded(self, bidder: str) -> str:
        return bidder.lower() if self.target == JAVA else bidder


def _group(fields: Json, target: str) -> _Group:
    tests = []
    for test in fields.get("schema", ()):
        among = frozenset(map(str, test["args"][0])) if test["function"].endswith("In") else None
        tests.append(_Test(test["function"].removesuffix("In"), among))
    rules = [
        (list(map(str, rule["conditions"])), _results(rule["results"], target))
        for rule in fields.get("rules", ())
    ]
    if any(len(conditions) != len(tests) for conditions, _ in rules):
        raise ValueError("a rule lacks a condition for each function")
    weight = real_number("A weight", fields["weight"], above=True)
    return _Group(weight, tests, rules, _results(fields["default"], target))


def _results(results: Sequence[Json], target: str) -> list[_Exclusion] | None:
    exclusions = []
    for result in results:
        if result["function"] == "excludeBidders":
            every: list[Any] = result["args"] if target == JS else [result["args"]]
            for arguments in every:
                synced = arguments.get(SYNCED) if target == JAVA else None
                bidders = frozenset(map(str, arguments["bidders"]))
                exclusions.append(
                    _Exclusion(bidders, None if synced is None else json.dumps(synced))
                )
        elif result["function"] != "logAtag" or target == GO:
            raise ValueError(f"it uses the function {shown(result['function'])}")
    return exclusions if results else None
