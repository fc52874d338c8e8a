"""The quick parsers give what the general one does, on damaged files too."""

import json
import random

import pytest

from callout_gym import CalloutError, read_log
from callout_gym.io import json_lines
from callout_gym.reading import workers
from callout_gym.reading.formats.fields import LeanDecoder
from reading.formats import raw_logs
from reading.formats.raw_logs import HERE, lines
from reading.log_facts import facts

ODD = [None, True, 0, 1, -1, 3, 2.5, 2**63 + 1, 1e400, "", "7", "x", [], [1], {}, {"a": [{}]}]


@pytest.fixture
def both_ways(monkeypatch):
    """What a file gives with the quick parsers, and without them."""
    monkeypatch.setattr(json_lines, "_FIRST_BLOCK", 3000)
    monkeypatch.setattr(json_lines, "_BLOCK", 1500)

    def outcome(path, keywords):
        try:
            log = read_log(path, **keywords)
        except CalloutError as error:
            return str(error).partition(": ")[0]
        return facts(log), log.auction_ids.tolist(), str(log.floors), log.summary()["rows"]

    def decline(*_):
        raise ValueError

    def read(path, **keywords):
        quick = outcome(path, keywords)
        with monkeypatch.context() as patch:
            patch.setattr(json_lines._FlatParser, "parse", lambda *_: None)
            patch.setattr(LeanDecoder, "decode", decline)
            return quick, outcome(path, keywords)

    return read


def flat_rows(rng, n=150):
    return [
        {"auction_id": 2**62 + at // 3, "dsp": "abc"[at % 3], "cpm": rng.choice([None, 1, 2.5])}
        | {"geo": {"country": "DE" if at // 3 % 2 else "US"}, "tags": ["x"], "ts": 1.7e9 + at // 3}
        for at in range(n)
    ]


def test_flat_rows_do_go_through_arrow(save, both_ways, monkeypatch):
    parsed = []
    parse = json_lines._FlatParser.parse
    monkeypatch.setattr(
        json_lines._FlatParser, "parse", lambda *a: parsed.append(parse(*a)) or parsed[-1]
    )
    quick, plain = both_ways(save(lines(*flat_rows(random.Random(0)))), features=["geo.country"])
    assert quick == plain
    assert len(parsed) > 5
    assert all(parsed)


@pytest.mark.parametrize("seed", range(4))
def test_flat_rows_that_change_half_way(save, both_ways, seed):
    rng = random.Random(seed)
    for _ in range(8):
        rows = flat_rows(rng)
        name = rng.choice(["auction_id", "dsp", "cpm", "geo", "tags", "floor", "new", "bids"])
        rng.choice(rows[60:])[name] = rng.choice(ODD)
        text = lines(*rows).replace("\n", "\n\n", seed * 30)
        quick, plain = both_ways(save(text))
        assert quick == plain


def test_an_error_in_a_late_block_names_its_line(save, both_ways):
    text = lines(*flat_rows(random.Random(0))).splitlines()
    deep = '{"a":' + "[" * 10**5 + "]" * 10**5 + "}"
    for line in (text[120][:-1], text[120].replace('"cpm"', '"cpm": -1, "x"'), deep):
        path = save("\n".join([*text[:120], "", line, *text[121:]]))
        assert all("line 122" in outcome for outcome in both_ways(path))


def leaves(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(inner, dict | list):
            yield from leaves(inner)


RAW = sorted([*HERE.glob("cases/*.jsonl"), *HERE.glob("samples/*.jsonl")])


@pytest.mark.parametrize("path", RAW, ids=lambda path: path.stem)
def test_raw_records_as_they_are_and_damaged(save, both_ways, path):
    rng = random.Random(path.name)
    for n_changes in (0, 1, 3):
        # Twice, since a file's first record always takes the general decoder.
        records = [json.loads(line) for line in 2 * path.read_text().strip().splitlines()]
        for holder, key in rng.sample(list(leaves(records[1:])), n_changes):
            holder[key] = rng.choice(ODD[:7] + ODD[9:])
        quick, plain = both_ways(save(lines(*records)), rates={"EUR": 2, "JPY": 2})
        assert quick == plain


def test_a_field_that_the_user_names_is_kept(save):
    calls = list(raw_logs.openrtb_calls(raw_logs.random_auctions(2)))
    for call in calls:
        call["request"]["regs"] = {"ext": {"gdpr": 1}}
    log = read_log(save(lines(*calls)), features=["regs.ext.gdpr"])
    assert log.features["regs.ext.gdpr"].tolist() == [1] * log.n_slots


@pytest.mark.integration
def test_several_files_in_processes(save, monkeypatch):
    auctions = raw_logs.random_auctions(3)
    calls = list(raw_logs.openrtb_calls(auctions))
    whole = [save(lines(*part), f"whole{at}") for at, part in enumerate((calls[:9], calls[9:]))]
    halves = raw_logs.openrtb_halves(auctions)
    split = [save(lines(*half), f"half{at}") for at, half in enumerate(halves)]
    expected = [read_log(paths).summary() for paths in (whole, split)]
    monkeypatch.setattr(workers, "MIN_BYTES_APART", 0)
    assert [read_log(paths).summary() for paths in (whole, split)] == expected
    with pytest.raises(CalloutError, match="broken, line 2: not valid JSON"):
        read_log([*whole, save(lines(calls[0]) + "{\n", "broken")])
