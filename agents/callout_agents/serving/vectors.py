"""`vectors.json`: made-up requests and a shaper's decisions on them, for testing a port."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, Feature
from callout_agents.schemas import Quotas
from callout_agents.serving.forecasting import CompiledModel, draw_request, encode_request
from callout_agents.serving.keys import hashed
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.requests import AD_UNITS, RequestReader
from callout_agents.serving.server import Server
from callout_gym import Draws
from callout_gym.logs import COLUMNS

_CASES = 24
_FEW = 6
_MANY = 60
_START = 1_767_225_600_000  # 2026-01-01, in Unix milliseconds
_STRANGER = "a bidder that is new"

Case = dict[str, Any]  # `request`, `bidders`, and perhaps `today` and `must_call`


def vectors_text(model: ShaperModel) -> str:
    """Two runs: one without quotas, and one with quotas so small that they bind."""
    tight = Quotas(dict(zip(model.bid_model.encoding.bidder_names, (2, 5, 9), strict=False)), "1s")
    runs = []
    for quotas in (None, tight):
        server = server_for_vectors(model, quotas)
        cases = []
        for case in _cases(model, paced=quotas is not None):
            decision = server.decide(**case)
            outcome = {
                **({} if quotas else _steps(model, case)),
                "probabilities": decision.probabilities,
                "holdout_probability": decision.holdout_probability,
                "holdout": decision.holdout,
                "called": decision.called,
            }
            cases.append(json.dumps(case | outcome, allow_nan=False))
        head = json.dumps(quotas and msgspec.structs.asdict(quotas))
        runs.append(f'{{"quotas": {head}, "cases": [\n' + ",\n".join(cases) + "\n]}")
    return f'{{"format_version": {model.format_version}, "runs": [\n' + ",\n".join(runs) + "\n]}\n"


def server_for_vectors(model: ShaperModel, quotas: Quotas | None) -> Server:
    """A server with a run's quotas, which assumes no earlier calls."""
    is_old = model.format_version == 1
    pacer = Pacer(quotas, is_first=True, lowers_holdout=is_old) if quotas else None
    return Server(replace(model, quotas=quotas), pacer)


def _steps(model: ShaperModel, case: Case) -> dict[str, object]:
    """What a port has on its way to a decision, so that it can find where it differs."""
    reader = RequestReader(model)
    request = case["request"]
    marks = (case.get("today"), case.get("must_call"))
    read = reader.read(reader.fields(request), case["bidders"], *marks, 0, [])
    rows, order = encode_request(read.inputs, model.is_filter)
    names = [read.names[candidate] for candidate in order]
    forecasts = model.bid_model.forecast(rows)
    seed = hashed(f"{model.key}:{request['auction_id']}")
    compiled = CompiledModel.from_model(model)
    draws, holdout_coin, traffic_coin = draw_request(compiled, read.inputs, seed, 0.0)
    steps = {  # the forecasts are those of the first ad unit
        "chances": forecasts.probabilities,
        "log_means": forecasts.log_means,
        "values": np.exp(model.log_values(rows)),
        "coins": draws[2, order],
    }
    by_name = {step: dict(zip(names, of.tolist(), strict=False)) for step, of in steps.items()}
    return {**by_name, "holdout_coin": holdout_coin, "traffic_coin": traffic_coin}


def _cases(model: ShaperModel, paced: bool) -> Iterator[Case]:
    """Every fourth case has some values that are missing or unknown, and a new bidder."""
    generator = Draws(0).generator("vectors")
    encoding = model.bid_model.encoding

    def any_of(values: Sequence[Any]) -> Any:
        return values[int(generator.integers(len(values)))]

    def value(feature: Feature, is_odd: bool) -> object:
        usual = feature.texts or feature.values
        return any_of(usual if usual and not is_odd else ("never seen", 987.25, "NULL", *usual[:2]))

    def unit(is_odd: bool) -> dict[str, object]:
        fields: dict[str, object] = {}
        for feature in encoding.features:
            is_given = COLUMNS.role_of(feature.name) not in (RESERVE, CALLED_TODAY, MUST_CALL)
            if feature.name == RESERVE:
                fields["floor"] = any_of(feature.values or [0]) / model.columns.price_scale
            elif is_given and feature.name not in model.columns.bidder_features:
                fields[feature.name] = value(feature, is_odd)
        return fields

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
            for features in (
                bidders.values() if feature.name in model.columns.bidder_features else ()
            ):
                features[feature.name] = value(feature, is_odd)
        case: Case = {"request": request | unit(is_odd), "bidders": bidders}
        if model.format_version > 1:
            if number % 3:
                case["today"] = [name for name in bidders if generator.random() < 0.6]
            if number % 5 == 2:
                case["must_call"] = [any_of(list(bidders))]
            if number % 5 == 4:
                units = [{"ad_unit": name} | unit(is_odd) for name in ("top", "side", "end")]
                case["request"] = request | {AD_UNITS: units}
        yield case
