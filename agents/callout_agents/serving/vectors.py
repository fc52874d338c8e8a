"""`vectors.json`: made-up requests and a shaper's decisions on them, for testing a port."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from callout_agents.models import CALLED_TODAY, RESERVE, Feature
from callout_agents.schemas import Quotas
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.requests import RequestReader
from callout_agents.serving.server import Server
from callout_agents.serving.uniforms import draw_uniforms
from callout_gym import Draws
from callout_gym.logs import COLUMNS

_CASES = 24
_FEW = 6
_MANY = 60
_START = 1_767_225_600_000  # 2026-01-01, in Unix milliseconds
_STRANGER = "a bidder that is new"

Case = tuple[dict[str, object], Mapping[str, Mapping[str, object]], list[str] | None]


def vectors_text(model: ShaperModel) -> str:
    """Two runs: one without quotas, and one with quotas so small that they bind."""
    tight = Quotas(dict(zip(model.bid_model.encoding.bidder_names, (2, 5, 9), strict=False)), "1s")
    runs = []
    for quotas in (None, tight):
        pacer = Pacer(quotas, is_first=True) if quotas else None
        server = Server(replace(model, quotas=quotas), pacer)
        cases = []
        for request, bidders, today in _cases(model, paced=quotas is not None):
            decision = server.decide(request, bidders, today)
            case = {
                "request": request,
                "bidders": bidders,
                **({} if today is None else {"today": today}),
                **({} if quotas else _steps(model, request, bidders, today)),
                "probabilities": decision.probabilities,
                "holdout_probability": decision.holdout_probability,
                "holdout": decision.holdout,
                "called": decision.called,
            }
            cases.append(json.dumps(case, allow_nan=False))
        head = json.dumps(quotas and msgspec.structs.asdict(quotas))
        runs.append(f'{{"quotas": {head}, "cases": [\n' + ",\n".join(cases) + "\n]}")
    return f'{{"format_version": {model.format_version}, "runs": [\n' + ",\n".join(runs) + "\n]}\n"


def _steps(
    model: ShaperModel,
    request: Mapping[str, object],
    bidders: Mapping[str, object],
    today: list[str] | None,
) -> dict[str, object]:
    """What a port has on its way to a decision, so that it can find where it differs."""
    reader = RequestReader(model)
    read = reader.read(reader.fields(request), bidders, today, 0, [])
    is_valued = read.today[read.order] | (not model.is_filter)
    order = np.array(read.order)[is_valued]
    candidates = read.candidates.keeping(is_valued)
    names = [read.names[row] for row in order]
    forecasts = model.bid_model.forecast(candidates)
    keys = np.array([read.bidders[row].key for row in order], np.uint64)
    uniforms = draw_uniforms(model.key, str(request["auction_id"]), keys)
    steps = {
        "chances": forecasts.probabilities,
        "log_means": forecasts.log_means,
        "values": np.exp(model.log_values(candidates)),
        "coins": uniforms.bidders,
    }
    by_name = {step: dict(zip(names, of.tolist(), strict=True)) for step, of in steps.items()}
    return {**by_name, "holdout_coin": uniforms.holdout, "traffic_coin": uniforms.traffic}


def _cases(model: ShaperModel, paced: bool) -> Iterator[Case]:
    """Every fourth case has some values that are missing or unknown, and a new bidder."""
    generator = Draws(0).generator("vectors")
    encoding = model.bid_model.encoding

    def any_of(values: Sequence[Any]) -> Any:
        return values[int(generator.integers(len(values)))]

    def value(feature: Feature, is_odd: bool) -> object:
        usual = feature.texts or feature.values
        return any_of(usual if usual and not is_odd else ("never seen", 987.25, "NULL", *usual[:2]))

    for number in range(_CASES):
        is_odd = number % 4 == 3
        names = list(encoding.bidder_names)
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
                request["floor"] = any_of(feature.values or [0]) / model.columns.price_scale
            elif feature.name in model.columns.bidder_features:
                for features in bidders.values():
                    features[feature.name] = value(feature, is_odd)
            elif COLUMNS.role_of(feature.name) not in (RESERVE, CALLED_TODAY):
                request[feature.name] = value(feature, is_odd)
        today = None
        if model.format_version > 1 and number % 3:
            today = [name for name in bidders if generator.random() < 0.6]
        yield request, bidders, today
