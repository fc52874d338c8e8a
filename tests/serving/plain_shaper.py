"""docs/shaper-spec.md, line by line. It uses only the standard library and a shaper's folder."""

import hashlib
import json
import math
import re
import struct
import unicodedata
from collections import Counter, defaultdict
from pathlib import Path

MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
RESERVE = ("reserve", "floor", "bid_floor", "floor_price", "reserve_price")


def f32(number):
    return struct.unpack("f", struct.pack("f", number))[0]


def hashed(text):
    return int(hashlib.sha256(text.encode()).hexdigest()[:16], 16)


def uniform(z, i):
    z = (z + (i + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return ((z ^ z >> 31) >> 11) / 2**53


def meaning(value):
    text = unicodedata.normalize("NFC", str(value).strip())
    if value is None or text in ("", "NULL", "nan"):
        return None
    try:
        return float({"true": 1, "false": 0}.get(text.lower(), text))
    except ValueError:
        return text


def level_of(feature, value):
    """The level or None, M, and the number for the trees."""
    value, texts, values = meaning(value), feature["texts"], feature["values"]
    missing = len(texts) + len(values) + (feature["kind"] == "binned")
    if value is None or (isinstance(value, str) and feature["kind"] != "category"):
        return missing, missing, -1e30
    if feature["kind"] == "category":
        text = value if isinstance(value, str) else str(value).removesuffix(".0")
        text = "(other)" if feature["name"] == "segment" and text not in texts else text
        return texts.index(text) if text in texts else None, missing, None
    level = sum(cut < value for cut in values)
    is_seen = feature["kind"] == "binned" or value in values
    return level if is_seen else None, missing, min(max(value, -1e30), 1e30)


def read_trees(text):
    keys = "split_feature|threshold|left_child|right_child|leaf_value"
    return [
        {key: list(map(float, row.split())) for key, row in re.findall(f"\n({keys})=(.*)", tree)}
        for tree in text.split("\nTree=")[1:]
    ]


def leaf(tree, inputs):
    node = 0 if tree["split_feature"] else -1
    while node >= 0:
        goes_left = inputs[int(tree["split_feature"][node])] <= tree["threshold"][node]
        node = int(tree["left_child" if goes_left else "right_child"][node])
    return tree["leaf_value"][-node - 1]


def call_values(reserve, c, m, s, cost, first):
    if not c:
        return []
    unit = max(math.log(reserve + 1e-300), *m)
    m, r, everyone = [one - unit for one in m], reserve / math.exp(unit), range(len(c))
    high = max(m[j] + 2.5 * s[j] for j in everyone)
    start = max(min(m[j] - 2 * s[j] for j in everyone), high - 5, math.log(r + 1e-30))
    step, edge = max(high - start, 0.1) / 19, math.exp(min(start, 20))
    w = [max(edge - r, 0)] + [edge * math.exp(k * step) * math.expm1(step) for k in range(19)]

    def above(k, j):
        x = start + max(k - 0.5, 0) * step
        u = min(max(0.5 + (m[j] - x) / (6 * max(s[j], step / 3)), 0), 1)
        return c[j] * u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)

    a = [[above(k, j) for j in everyone] for k in range(20)]
    if w[0] < 0.001 * r:
        a[0] = c
    none, one, order, pools = [1.0] * 20, [0.0] * 20, list(everyone), []

    def alone(j):
        return sum(w[k] * a[k][j] * none[k] for k in range(20))

    def gain(j):
        against_one = sum(w[k] * a[k][j] * one[k] for k in range(20))
        return r * a[0][j] * none[0] + first * alone(j) + against_one

    for pick in range(min(len(c), 48)):
        ahead = 0.1 * (1 - first) / (1 + pick) ** 2
        worths = [(gain(j) + ahead * alone(j)) / cost[j] for j in order[pick:]]
        best = pick + worths.index(max(worths))
        order[pick], order[best] = order[best], order[pick]
        j = order[pick]
        pools.append(([j], gain(j), cost[j]))
        while len(pools) > 1 and pools[-1][1] / pools[-1][2] > pools[-2][1] / pools[-2][2]:
            pools[-2:] = [tuple(x + y for x, y in zip(*pools[-2:], strict=True))]
        for k in range(20):
            one[k] = max(one[k] + a[k][j] * ((1 - first) * none[k] - one[k]), 1e-12)
            none[k] = max(none[k] * (1 - a[k][j]), 1e-12)
    worth = {j: gain(j) for j in order[48:]}
    worth |= {j: cost[j] * gains / costs for pool, gains, costs in pools for j in pool}
    return [math.exp(unit) * (worth[j] + 1e-6 * c[j] * (1 + 1 / (1 - m[j]))) for j in everyone]


class PlainShaper:
    def __init__(self, folder, quotas):
        self.shaper = json.loads(Path(folder, "shaper.json").read_text())
        self.effects = json.loads(Path(folder, "effects.json").read_text())
        self.trees = {
            model: read_trees(Path(folder, f"{model}.txt").read_text())
            for model in ("chance", "size")
        }
        self.names = [bidder["name"] for bidder in self.shaper["bidders"]]
        self.quotas, self.requests = quotas, 0
        self.demand, self.calls = defaultdict(Counter), defaultdict(Counter)

    def value_of(self, name, request, own, reserve):
        columns, hours = self.shaper["columns"], request["timestamp"] // 3_600_000
        if name in RESERVE:
            return reserve
        if name in (*columns["bidder_features"], "called_today") and name in own:
            return own[name]
        if name == "segment" and name not in columns["features"]:
            parts = [name] if name in request else columns["segment_by"] or [name]
            texts = [request.get(part) for part in parts]
            return " / ".join("(none)" if meaning(text) is None else str(text) for text in texts)
        return request.get(name, {"hour": hours % 24, "weekday": (hours // 24 + 3) % 7}.get(name))

    def score(self, model, b, levels):
        effects, n = self.effects[model], len(self.names)
        terms, start = [effects[b] if b >= 0 else 0, effects[n]], n + 1
        for level, missing, _ in levels:
            at = start + (level or 0) * (n + 1)
            terms.append(effects[at + b] if level is not None and b >= 0 else 0)
            terms.append(effects[at + n] if level is not None else 0)
            start += (missing + 1) * (n + 1)
        total = 0.0
        for term in terms:
            total = f32(total + f32(term))
        kinds = [feature["kind"] for feature in self.effects["features"]]
        numbers = [one[2] for one, kind in zip(levels, kinds, strict=True) if kind != "category"]
        inputs = list(map(f32, [total, terms[0], *terms[2:], *numbers]))
        return total + sum(leaf(tree, inputs) for tree in self.trees[model])

    def cell_of(self, request):
        time, length = self.requests, self.quotas["window"]
        if isinstance(length, str):
            count, unit = re.fullmatch(r"(\d+)(\w+)", length).groups()
            time, length = request["timestamp"], int(count) * MILLISECONDS[unit]
        self.requests += 1
        return 2 * (20 * time // length) + (20 * time % length > 0)

    def factor(self, name, cell, wanted):
        demand, calls, quota = self.demand[name], self.calls[name], self.quotas["calls"][name]
        demand[cell] += wanted
        recent = sum(demand[at] for at in range(cell - 39, cell + 1))
        firsts = [a for a in range(cell - 40, cell + 1) if a % 2]
        fullest = max(sum(calls[at] for at in range(a, a + 41)) for a in firsts)
        if fullest >= quota:
            return 0
        return quota / max(recent, quota) * min(1, (quota - fullest) / math.sqrt(quota))

    def decide(self, request, bidders, today=None):
        shaper, effects = self.shaper, self.effects
        known = {name.lower(): b for b, name in enumerate(self.names)}
        index = {name: known.get(name.strip().lower(), -1) for name in bidders}
        today = bidders if today is None else today
        bidders = {name: of | {"called_today": int(name in today)} for name, of in bidders.items()}
        names = sorted(today if shaper.get("filter") else bidders, key=index.get)
        reserve = max(request.get("floor", 0), 0) * shaper["columns"]["price_scale"]
        probabilities, log_means = {}, {}
        for name in names:
            levels = [
                level_of(feature, self.value_of(feature["name"], request, bidders[name], reserve))
                for feature in effects["features"]
            ]
            probabilities[name] = 1 / (1 + math.exp(-self.score("chance", index[name], levels)))
            log_means[name] = self.score("size", index[name], levels)
        rules = {
            name: shaper["bidders"][b] if b >= 0 else {"name": name, "cost": 1, "floor": 1}
            for name, b in index.items()
        }
        worth = call_values(
            reserve,
            [probabilities[name] * (index[name] >= 0) for name in names],
            [log_means[name] + effects["common_sd"] ** 2 / 2 for name in names],
            [effects["log_sds"][index[name]] for name in names],
            [rules[name]["cost"] for name in names],
            shaper["auction"] == "first_price",
        )
        values, p = dict(zip(names, worth, strict=True)), {}
        for name, rule in rules.items():
            if name not in values:
                p[name] = min(rule["floor"], shaper["filter"]["exploration"])
                continue
            log_value = min(max(math.log(values[name] or 1e-300), -199), 199)
            p[name] = min(1, max(rule["floor"], 0.5 + 10 * (log_value - rule.get("log_price", 0))))

        holdout, factors = shaper["holdout"], {}
        if self.quotas:
            cell = self.cell_of(request)
            for name in bidders.keys() & self.quotas["calls"].keys():
                factors[name] = self.factor(name, cell, holdout + (1 - holdout) * p[name])
                p[name] *= factors[name]
        h = holdout * min(factors.values(), default=1)
        seed = hashed(f"{shaper['key']}:{request['auction_id']}")
        coins = {name: uniform(seed ^ hashed(rule["name"]), 1) for name, rule in rules.items()}
        is_held = uniform(seed, 0) < h
        called = [name for name in bidders if is_held or coins[name] < p[name]]
        for name in factors.keys() & called:
            self.calls[name][cell] += 1
        return {
            "chances": probabilities,
            "log_means": log_means,
            "values": values,
            "coins": {name: coins[name] for name in names},
            "traffic_coin": uniform(seed, 2),
            "holdout_coin": uniform(seed, 0),
            "probabilities": p,
            "holdout_probability": h,
            "holdout": is_held,
            "called": called,
        }
