"""Requests as they really arrive: respelled, late, incomplete, and now and then nonsense."""

import random
import unicodedata

from callout_agents.serving.shaper import model_of

START = 1_767_225_600_000
ODD = [None, "", " NULL ", "nan", "-", "true", "FALSE", " 1 ", "1.0", "1,000", "1e3", "1e999", -0.0]
ODD += [
    2.5,
    -3,
    1e300,
    2**63 + 5,
    "9007199254740993",
    True,
    [1],
    {"a": 1},
    "naïve",
    "日本",
    "\u200b",
]


def odd_requests(shaper, count, seed=0):
    """The keywords of `decide`, fifty to a second."""
    rng, model = random.Random(seed), model_of(shaper)
    features = {one.name: one for one in model.bid_model.encoding.features}
    own = model.columns.bidder_features
    shared = [
        name for name in (*shaper.features, "segment") if name in features and name not in own
    ]

    def value(name):
        usual = rng.choice(features[name].texts or features[name].values)
        respelled = unicodedata.normalize("NFD", f"\u00a0{usual}\t")
        return rng.choices([usual, respelled, rng.choice(ODD)], [90, 5, 5])[0]

    def fields(names):
        return {
            rng.choices([name, name.upper()], [30, 1])[0]: value(name)
            for name in names
            if rng.random() < 0.97
        }

    def unit():
        floor = rng.choices([round(rng.random(), 2), rng.choice(ODD)], [20, 1])[0]
        return {rng.choice(["floor", "bidfloor", "Floor Price (USD)"]): floor, **fields(shared)}

    for number in range(count):
        time = START + 20 * number - rng.choices([0, rng.randrange(3000)], [9, 1])[0]
        written = f"2026-01-01T{(time - START) // 3_600_000:02}:{time // 60_000 % 60:02}"
        written += f":{time % 60_000 / 1000:06.3f}Z" if time >= START else ""
        times = [time, time * 1000, time / 1000, str(time), written if time >= START else time]
        request = {"timestamp": rng.choice(times), **unit()}
        request[rng.choice(["auction_id", "requestId"])] = rng.choice(
            [number, f" r-{number}-é", 2**63 + number]
        )
        if rng.random() < 0.3:
            request["ad_units"] = [{"ad_unit": rng.choice("abc"), **unit()} for _ in range(3)]
        names = rng.sample(shaper.bidders, rng.randint(0, len(shaper.bidders)))
        names = [rng.choices([name, f" {name.upper()}"], [30, 1])[0] for name in names]
        names += rng.choices([[], ["Straße"], ["new", "NEW"], [""]], [30, 1, 1, 1])[0]
        line = {"request": request, "bidders": {name: fields(own) for name in names}}
        if rng.random() < 0.7:
            line["today"] = [name for name in names if rng.random() < 0.7]
        if rng.random() < 0.05:
            line["must_call"] = [rng.choice(shaper.bidders)]
        yield line
