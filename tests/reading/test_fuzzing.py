"""Damaged input of every form gives a log or a `CalloutError`, and nothing else.

For a longer run, set `CALLOUT_FUZZ_ROUNDS`, and `CALLOUT_FUZZ_SEED` for other input.
"""

import json
import os
import random

import pytest

from callout_gym import CalloutError, read_log
from callout_gym.reading.quotas import read_quotas
from reading.formats import raw_logs
from reading.formats.raw_logs import HERE, lines, parquet
from reading.formats.test_openrtb import ENVELOPES
from reading.test_log_forms import CLEAN, FORMS
from reading.test_packed_files import PACKERS, workbook, zipped

ROUNDS = int(os.environ.get("CALLOUT_FUZZ_ROUNDS", 30))
SEED = os.environ.get("CALLOUT_FUZZ_SEED", "")
AUCTIONS = raw_logs.random_auctions(0, 2)
ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1e308,
    "",
    "x",
    "{",
    "[]",
    "\ud800",
    [],
    {},
    [[]],
    [{}],
    [None],
    {"": {}},
]
ODD_BYTES = [b'"', b",", b"\n", b"{", b"[", b"}", b"\0", b"\xff", b"e9", b"-", b"9" * 20, b" CET"]
TIMES = [
    "202403141000",
    "45365.42",
    "1.71041E+12",
    "2024-03-01 10:00 Asia/Tokyo",
    "1/13/24 3:00 PM EST",
]
OTHER_LISTS = [
    {"auction": 1, "dsp": ["a", "b"], "cpm": [1, 2]},
    {"auction": 2, "bids": '[{"dsp": "a", "cpm": 1}]'},
]
THROTTLED = """\
auction,ts,dsp,bid,status,geo,score,call_prob,holdout,net_price
1,1700000000,a,1.5,bid,DE,0.5,0.25,false,1
1,1700000000,b,,not_called,DE,7,0.5,false,
2,1700000009,a,,2,US,1e3,1,true,
2,1700000009,b,2,bid,US,,0.5,true,1
"""


def records_of(path):
    return [json.loads(line[line.index("{") :]) for line in path.read_text().splitlines()]


def with_odd_values(records, rng):
    """Replace or remove a few values anywhere in the records."""
    records = json.loads(json.dumps(records))
    places, unvisited = [], [records]
    while unvisited:
        holder = unvisited.pop()
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            places.append((holder, key))
            unvisited += [holder[key]] if isinstance(holder[key], dict | list) else []
    for holder, key in rng.choices(places, k=rng.choice([1, 3, 1 + len(places) // 10])):
        holder[key] = rng.choice(ODD_VALUES)
        if isinstance(holder, dict) and rng.random() < 0.2:
            del holder[key]
    return lines(*records)


def with_odd_bytes(content, rng):
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([rng.choice(ODD_BYTES), rng.randbytes(1), b"%d" % rng.randrange(10)])
        data[at : at + rng.choice([0, len(new), len(new), 9])] = new
    return bytes(data)


def raw_files(pattern):
    return [
        records_of(path) for path in sorted(HERE.glob(f"*/{pattern}")) if ".csv" not in path.name
    ]


PARSERS = {  # how to damage the input, and what to start from
    "openrtb": lambda: (with_odd_values, [*raw_files("openrtb*"), *ENVELOPES.values()]),
    "prebid server": lambda: (
        with_odd_values,
        [*raw_files("prebid-server*"), list(raw_logs.prebid_server_java(AUCTIONS))],
    ),
    "prebid.js": lambda: (
        with_odd_values,
        [
            *raw_files("prebid_*"),
            *raw_files("get_bid*"),
            *(list(raw_logs.prebid_events(AUCTIONS, ends)) for ends in (True, False)),
        ],
    ),
    "nested": lambda: (
        with_odd_values,
        [list(raw_logs.nested(AUCTIONS)), *raw_files("nested*"), OTHER_LISTS],
    ),
    "features": lambda: (with_odd_bytes, [THROTTLED]),
    "quotas": lambda: (with_odd_bytes, ["bidder,qps\na,1500\nb,0.5\n", '[{"dsp":"a","quota":7}]']),
    "text": lambda: (with_odd_bytes, [*FORMS.values(), raw_logs.prebid_server_go(AUCTIONS)]),
    "times": lambda: (
        lambda time, rng: b'auction,dsp,cpm,ts\n1,a,1,"%s"' % with_odd_bytes(time, rng),
        TIMES,
    ),
    "parquet": lambda: (
        with_odd_bytes,
        [FORMS["parquet"], parquet(list(raw_logs.nested(AUCTIONS)))],
    ),
    "archives": lambda: (
        with_odd_bytes,
        [
            *(pack(CLEAN.encode()) for pack in PACKERS.values()),
            zipped({"a": CLEAN, "country=DE/b": FORMS["parquet"]}),
            workbook(Bids=[line.split(",") for line in CLEAN.splitlines()]),
        ],
    ),
}


@pytest.mark.parametrize("parser", PARSERS)
def test_damage_raises_only_our_error(save, parser):
    rng = random.Random(parser + SEED)
    damage, originals = PARSERS[parser]()
    n_refused = 0
    for _ in range(ROUNDS):
        path = save(damage(rng.choice(originals), rng))
        try:
            if parser == "quotas":
                read_quotas(path, ["a", "b"], seconds=60)
            else:
                features = ["geo", "score", "hour"] if parser == "features" else None
                read_log(path, features=features, skip_bad_rows=rng.random() < 0.5).summary()
        except CalloutError:
            n_refused += 1
    assert n_refused < ROUNDS or parser == "archives"  # some input got past the first check
