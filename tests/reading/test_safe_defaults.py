"""What a log says of its auction and its floors, and what it must not be taken to say."""

import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from callout_agents import estimate, evaluate, export, fit
from callout_gym import CalloutError, ReplayMarket, read_log, write_log

FORMATS = Path(__file__).parent / "formats"


def table(n_auctions=400, seed=0):
    rng = np.random.default_rng(seed)
    bids = rng.lognormal(0, 0.7, (n_auctions, 3)).round(3) * (rng.random((n_auctions, 3)) < 0.7)
    rows = pd.DataFrame(
        {"auction_id": np.arange(bids.size) // 3, "bidder": list("abc") * n_auctions}
    )
    return rows.assign(bid=np.where(bids > 0, bids, np.nan).ravel(), floor=0.05), np.sort(bids)


@pytest.mark.parametrize("command", ["fit --cut 0.3", "estimate", "evaluate --policies rqt"])
def test_an_auction_is_never_assumed(callout, command):
    table()[0].to_csv("log.csv")
    status, out, err = callout(*command.split(), "--log", "log.csv")
    assert (status, out, "--auction first_price" in err) == (2, "", True)
    assert "--auction first_price" in callout("inspect", "log.csv")[1]


@pytest.mark.parametrize("only_winner", [False, True])
def test_clearing_prices_say_which_auction_ran(only_winner):
    rows, ranked = table()
    second = np.maximum(ranked[:, -2], 0.05) + 0.01
    paid = {"first_price": ranked[:, -1], "second_price": second, None: 0.8 * ranked[:, -1]}
    has_won = rows["bid"] == ranked[:, -1].repeat(3)
    for auction, prices in paid.items():
        column = pd.Series((prices * (ranked[:, -1] > 0)).repeat(3)).where(
            has_won | ~np.bool_(only_winner)
        )
        assert read_log(rows.assign(clearing_price=column)).auction == auction


@pytest.mark.parametrize("name", ["prebid-js-events.jsonl", "prebid-server-java.jsonl"])
def test_prebid_is_first_price_and_an_environment_replays_it_so(name):
    log = read_log(FORMATS / "samples" / name, rates={"EUR": 1.1})
    env = gym.make("Callout-v0", market=ReplayMarket(log, "no_bid"), bidder_quota=None, window=None)
    assert env.unwrapped.settings.auction == log.auction == "first_price"


def test_a_winner_pays_at_least_its_own_floor(tmp_path):
    log = read_log(FORMATS / "cases" / "deal_under_floor.jsonl")
    write_log(log, tmp_path / "again.csv")
    for each in (log, read_log(tmp_path / "again.csv")):
        assert evaluate("all", market=ReplayMarket(each), shares=[1]).runs.revenue[0] == 5
        only_deal = pd.DataFrame(
            {"segment": "*", "bidder": ["deal", "open"], "call_probability": [1, 0]}
        )
        assert estimate(each, only_deal).summary["estimates"][0]["revenue_kept"] == 1 / 5


@pytest.mark.parametrize("command", ["fit --cut 0.3", "estimate", "evaluate --policies rqt"])
def test_a_floor_in_another_unit_stops_every_command(callout, command):
    rows = table()[0].assign(auction_type="first_price")
    rows.assign(floor=np.where(rows["auction_id"] % 3, 5, 0)).to_csv("log.csv")
    status, out, err = callout(*command.split(), "--log", "log.csv")
    assert (status, out, "their floor" in err, "--scale reserve=" in err) == (2, "", True, True)
    assert callout(*command.split(), "--log", "log.csv", "--scale", "reserve=0.01")[0] == 0


PERSONAL = {
    "user_id": lambda n: str(n),
    "Device IFA": lambda n: f"x{n}",
    "contact": lambda n: f"person{n}@mail.example",
    "origin": lambda n: f"10.1.{n % 7}.{n}",
    "peer": lambda n: f"2001:db8::{n:x}",
    "token": lambda n: f"{n * 2654435761:032x}",
    "who": lambda n: f"{n:08x}-1111-4222-8333-444455556666",
}
HARMLESS = {
    "placement_id": PERSONAL["who"],
    "browser_version": lambda n: f"{100 + n % 9}.0.0.0",
    "domain": lambda n: f"site{n}.example" if n % 10 else f"10.0.0.{n}",
    "has_user_id": lambda n: str(n % 2),
}


def test_what_identifies_a_person_is_never_suggested_and_is_refused(callout):
    rows = table(2000)[0]
    columns = {
        name: (rows["auction_id"] % 80).map(of) for name, of in (PERSONAL | HARMLESS).items()
    }
    rows.assign(**columns).to_csv("log.csv", index=False)
    suggested = shlex.split(callout("inspect", "log.csv")[1].replace("\\\n", "").splitlines()[2])
    assert set(suggested) & set(columns) == set(HARMLESS)
    for name in PERSONAL:
        for use in ("features", "segment_by"):
            with pytest.raises(CalloutError, match="identif"):
                read_log("log.csv", **{use: [name]})


def openrtb_lines(app):
    for number, bids in enumerate(table(600)[1]):
        kind = number % 2
        place = {"app": {"bundle": f"app{kind}"}} if app else {"site": {"domain": f"site{kind}"}}
        geo = {"user" if app else "device": {"geo": {"country": ("USA", "DEU")[kind]}}}
        request = {"id": str(number), "at": 1, "imp": [{"id": "1"}], **place, **geo}
        for bidder in range(3):
            bid = [{"bid": [{"impid": "1", "price": bids[-1]}]}] * (bidder == kind)
            response = {"id": str(number), "seatbid": bid}
            yield json.dumps({"bidder": f"b{bidder}", "request": request, "response": response})


def test_rules_test_only_the_very_field_that_their_engine_reads(save):
    sites, apps = (save("\n".join(openrtb_lines(app)), f"{app}.jsonl") for app in (False, True))

    def keys(path, features, target):
        shaper = fit(read_log(path, features=features), cut=0.5)
        return export(shaper, format=target).summary["keys"]

    assert keys(sites, ["domain"], "prebid-js") == ["domain"]
    assert keys(sites, ["domain"], "prebid-server-java") == []
    assert keys(apps, ["domain", "country"], "prebid-js") == []
    assert keys(apps, ["app.bundle"], "prebid-js") == ["app.bundle"]
    assert keys(apps, ["domain"], "table") == ["domain"]


IMPS = [{"id": str(number)} for number in range(5000)]
NAMES = [f"b{number}" for number in range(5000)]


@pytest.mark.parametrize(
    "records",
    [
        [{"request": {"id": "r", "imp": IMPS}, "bidders": NAMES}],
        [
            {"id": "r", "imp": IMPS},
            *({"id": "r", "bidder": name, "response": {"id": "r"}} for name in NAMES),
        ],
        [
            *({"auction_id": 1, "ad_unit": imp["id"], "bidder": "a", "bid": 1} for imp in IMPS),
            *({"auction_id": 1, "bidder": name, "bid": None} for name in NAMES),
        ],
    ],
    ids=["one record", "many responses", "rows without an ad unit"],
)
def test_a_request_with_too_many_calls_is_refused(save, records):
    with pytest.raises(CalloutError, match="the limit is 100,000"):
        read_log(save("\n".join(map(json.dumps, records)), "log.jsonl"))


@pytest.mark.parametrize("nested", [False, True])
def test_a_long_text_that_parquet_repeats_is_refused(tmp_path, nested):
    names = pa.DictionaryArray.from_arrays(np.zeros(3000, np.int32), ["x" * 2_000_000])
    columns = {"bidder": names, "bid": np.ones(3000)}
    if nested:
        rows = pa.StructArray.from_arrays([names, pa.array(columns["bid"])], list(columns))
        columns = {"bids": pa.ListArray.from_arrays(np.arange(3001, dtype=np.int32), rows)}
    rows = pa.table({"auction_id": np.arange(3000), **columns})
    pyarrow.parquet.write_table(
        rows, tmp_path / "log.parquet", compression="zstd", store_schema=False
    )
    with pytest.raises(CalloutError, match="the limit is 1,000 for each byte"):
        read_log(tmp_path / "log.parquet")


@pytest.mark.parametrize("command", ["fit --cut 0.3", "evaluate"])
def test_qps_needs_a_window_by_the_clock(callout, command):
    table()[0].assign(auction_type="first_price").to_csv("log.csv")
    Path("caps.csv").write_text("bidder,qps\na,40\n")
    status, _, err = callout(
        *command.split(), "--log", "log.csv", "--quotas", "caps.csv", "--window", 100
    )
    assert (status, "--window 1s" in err) == (2, True)
