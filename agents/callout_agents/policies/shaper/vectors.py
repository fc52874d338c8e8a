"""`vectors.json`: made-up requests and a shaper's decisions on them, for testing a port."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from callout_agents.models.encoding import CALLED_TODAY, RESERVE, Feature
from callout_agents.policies.shaper.coins import toss
from callout_agents.policies.shaper.pacing import Pacer
from callout_agents.policies.shaper.requests import RequestReader
from callout_agents.policies.shaper.serving import Server
from callout_agents.policies.shaper.storage import Quotas, ShaperParts
from callout_gym import Draws
from callout_gym.toolkit import COLUMNS

_CASES, _FEW, _MANY = 24, 6, 60
_START = 1_767_225_600_000  # 2026-01-01, in Unix milliseconds
_STRANGER = "a bidder that is new"

Case = tuple[dict[str, object], Mapping[str, Mapping[str, object]], list[str] | None]


def vectors_text(parts: ShaperParts) -> str:
    """Two runs: one without quotas, and one with quotas so small that they bind."""
    tight = Quotas(dict(zip(parts.model.encoding.bidder_names, (2, 5, 9), strict=False)), "1s")
    runs = []
    for quotas in (None, tight):
        pacer = Pacer(quotas, is_first=True) if quotas else None
        server, cases = Server(parts._replace(quotas=quotas), pacer), []
        for request, bidders, today in _cases(parts, paced=quotas is not None):
            decision = server.decide(request, bidders, today)
            case = {
                "request": request,
                "bidders": bidders,
                **({} if today is None else {"today": today}),
                **({} if quotas else _steps(parts, request, bidders, today)),
                "probabilities": decision.probabilities,
                "holdout_probability": decision.holdout_probability,
                "holdout": decision.holdout,
                "called": decision.called,
            }
            cases.append(json.dumps(case, allow_nan=False))
        head = json.dumps(quotas and quotas._asdict())
        runs.append(f'{{"quotas": {head}, "cases": [\n' + ",\n".join(cases) + "\n]}")
    return f'{{"format_version": {parts.format_version}, "runs": [\n' + ",\n".join(runs) + "\n]}\n"


def _steps(
    parts: ShaperParts,
    request: Mapping[str, object],
    bidders: Mapping[str, object],
    today: list[str] | None,
) -> dict[str, object]:
    """What a port has on its way to a decision, so that it can find where it differs."""
    reader = RequestReader(parts)
    read = reader.read(reader.fields(request), bidders, today, 0, [])
    is_valued = read.today[read.order] | (not parts.is_filter)
    order, candidates = np.array(read.order)[is_valued], read.candidates.keeping(is_valued)
    names = [read.names[row] for row in order]
    forecasts = parts.model.forecast(candidates)
    keys = np.array([read.bidders[row].key for row in order], np.uint64)
    coins = toss(parts.key, str(request["auction_id"]), keys)
    steps = {
        "chances": forecasts.chances,
        "log_means": forecasts.log_means,
        "values": np.exp(parts.log_values(candidates)),
        "coins": coins.bidders,
    }
    by_name = {step: dict(zip(names, of.tolist(), strict=True)) for step, of in steps.items()}
    return {**by_name, "holdout_coin": coins.holdout, "traffic_coin": coins.traffic}


def _cases(parts: ShaperParts, paced: bool) -> Iterator[Case]:
    """Every fourth case has some values that are missing or unknown, and a new bidder."""
    generator, encoding = Draws(0).generator("vectors"), parts.model.encoding

    def any_of(values: Sequence[Any]) -> Any:
        return values[int(generator.integers(len(values)))]

    def value(feature: Feature, is_odd: bool) -> object:
        usual = feature.texts or feature.values
        return any_of(usual if usual and not is_odd else ("never seen", 987.25, "NULL", *usual[:2]))

    for number in range(_CASES):
        is_odd, names = number % 4 == 3, list(encoding.bidder_names)
        count = _MANY if number == 0 else _FEW
        names = names[:_FEW] if paced else [names[at] for at in generator.permutation(len(names))]
        bidders: dict[str, dict[str, object]] = {name: {} for name in names[:count]}
        bidders |= {_STRANGER: {}} if is_odd else {}
        request: dict[str, object] = {
            "auction_id": f"vector-{number}" + "-é" * is_odd,
            "timestamp": _START + 75 * number - 400 * is_odd,
        }
        for feature in encoding.features:
            if feature.name == RESERVE:
                request["floor"] = any_of(feature.values or [0]) / parts.columns.price_scale
            elif feature.name in parts.columns.bidder_features:
                for features in bidders.values():
                    features[feature.name] = value(feature, is_odd)
            elif COLUMNS.role_of(feature.name) not in (RESERVE, CALLED_TODAY):
                request[feature.name] = value(feature, is_odd)
        today = None
        if parts.format_version > 1 and number % 3:
            today = [name for name in bidders if generator.random() < 0.6]
        yield request, bidders, today
