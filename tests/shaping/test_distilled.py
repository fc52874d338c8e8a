"""`export` of a shaper: the files, as their targets would read them, and their scores."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper, estimate, export, fit
from callout_agents.evaluation.throttling import throttled
from callout_agents.shaping.distillation import distilling
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_gym import CalloutError, ContextualMarket, read_log, write_log

FORMATS = Path(__file__).parents[1] / "formats"
TARGETS = ("table", "prebid-js", "prebid-server-java", "prebid-server-go")
BIDDERS = ("007", "=1+1", "</script>", "Müller", "a;@b", "z")
DOMAINS = ("=cmd", "a|b", "*", "-", "undefined", "<!--", "news.example", "(none)")
DEVICE_TYPES = {"phone": 4, "desktop": 2, "tablet": 5}
AUCTIONS, FIRST_SCORED = 6000, 4500


@pytest.fixture(scope="module")
def everyone():
    log = complete_log(ContextualMarket(n_bidders=6, n_domains=8, slots_per_day=1500), 2, AUCTIONS)
    features = {name: log.features[name].copy() for name in ("country", "device", "domain")}
    features["country"][::9] = np.nan
    levels = {name: log.feature_levels[name] for name in features} | {"domain": DOMAINS}
    return replace(
        log, bidder_names=BIDDERS, features=features, feature_levels=levels, auction="first_price"
    )


@pytest.fixture(scope="module")
def shaper(everyone):
    return fit(everyone, auction="first_price", share=0.4, holdout=0.1)


@pytest.fixture(scope="module")
def exports(shaper, everyone):
    return {target: export(shaper, format=target, log=everyone) for target in TARGETS}


def table_probability(text):
    """The look-up of docs/exports.md, by brute force."""
    header, *rows = csv.reader(io.StringIO(text))
    rows = [[cell.removeprefix("'").replace(";'", ";") for cell in row] for row in rows]

    def chance(request, bidder):
        values = [request[key] or "(none)" for key in header[:-3]]
        matching = [
            row
            for row in rows
            if row[-3] == bidder and all(a in (b, "*") for a, b in zip(row, values, strict=False))
        ]
        return float(min(matching, key=lambda row: [cell == "*" for cell in row[:-3]])[-2])

    return chance


def rules_probability(text, target):
    """Each engine as its source reads, for any number of rule sets and groups."""
    rules = {key.lower(): value for key, value in json.loads(text).items()}

    def value(test, request):
        name = test["function"]
        found = {
            "deviceCountry": request["country"],
            "deviceType": DEVICE_TYPES[request["device"]],
            "domain": request["domain"],
        }[name.removesuffix("In")]
        return found in test["args"][0] if name.endswith("In") else found

    def results(group, request):
        values, left = (
            [value(one, request) for one in group.get("schema", [])],
            group.get("rules", []),
        )
        if target == "prebid-js":
            meaning = {"true": True, "false": False}
            for rule in left:
                pairs = zip(rule["conditions"], values, strict=True)
                if any(one == "*" or repr(meaning.get(one, one)) == repr(b) for one, b in pairs):
                    return rule["results"]
            return group["default"]
        for at, found in enumerate(values):
            step = str(found) if any(rule["conditions"][at] == str(found) for rule in left) else "*"
            left = [rule for rule in left if rule["conditions"][at] == step]
        (rule,) = left
        return rule["results"]

    def excludes(result, request, bidder):
        (arguments,) = result["args"] if target == "prebid-js" else [result["args"]]
        assert arguments["bidders"]
        is_synced = request["user_matched"] == "1"
        return (
            bidder in arguments["bidders"] and arguments.get("ifSyncedId", is_synced) == is_synced
        )

    def chance(request, bidder):
        total = 1.0
        for rule_set in rules["rulesets"]:
            groups = rule_set["modelgroups" if target == "prebid-server-go" else "modelGroups"]
            total *= sum(
                group["weight"] / 100
                for group in groups
                if not any(
                    excludes(result, request, bidder)
                    for result in results(group, request)
                    if result["function"] == "excludeBidders"
                )
            )
        return total

    return chance


def probabilities_of(exported, log, start=FIRST_SCORED):
    """[scored auctions, bidders], from the file's text alone."""
    target, rows = exported.summary["format"], log.between(start, AUCTIONS).to_frame()
    chance = (
        table_probability(exported.text)
        if target == "table"
        else rules_probability(exported.text, target)
    )
    rows["user_matched"] = rows["user_matched"].astype(int)
    rows = (
        rows[["country", "device", "domain", "user_matched", "bidder"]].astype("string").fillna("")
    )
    distinct = rows.drop_duplicates()
    found = distinct.assign(
        chance=[chance(row, row["bidder"]) for row in distinct.to_dict("records")]
    )
    return rows.merge(found, how="left").chance.to_numpy().reshape(-1, len(BIDDERS))


def true_revenue(exported, log):
    probabilities, bids = probabilities_of(exported, log), log.to_arrays(FIRST_SCORED)
    holdout, order = exported.summary["holdout"], np.argsort(-bids)
    coins = np.take_along_axis((probabilities - holdout) / (1 - holdout), order, 1)
    none_above = np.cumprod(np.c_[np.ones(len(bids)), 1 - coins[:, :-1]], axis=1)
    shaped = np.sum(np.take_along_axis(bids, order, 1) * coins * none_above)
    return probabilities.mean(), holdout + (1 - holdout) * shaped / bids.max(axis=1).sum()


@pytest.mark.parametrize("target", TARGETS)
def test_the_score_is_that_of_the_file_as_written(exports, shaper, everyone, target, tmp_path):
    exported = exports[target]
    share, kept = true_revenue(exported, everyone)
    row, last = exported.summary["estimates"][0], exported.summary["estimates"][-1]
    assert (row["policy"], row["against"], row["method"]) == (target, "logged", "replay")
    assert (1 - row["calls_saved"], row["revenue_kept"]) == pytest.approx((share, kept))
    assert share == pytest.approx(0.4, abs=0.025)
    assert last == shaper.summary["estimates"][-1]
    assert 0.62 < kept < last["revenue_kept"] + 0.01  # random throttling keeps about a half

    exported.save(path := tmp_path / ("table.csv" if target == "table" else "rules.json"))
    exported.save(path)
    again = estimate(everyone.between(FIRST_SCORED, AUCTIONS), path, auction="first_price")
    assert again.summary["estimates"][0]["revenue_kept"] == pytest.approx(kept)


def test_each_format_tests_what_it_can(exports):
    assert {target: set(exported.summary["left_out"]) for target, exported in exports.items()} == {
        "table": set(),
        "prebid-js": {"user_matched"},
        "prebid-server-java": {"domain"},  # Java tests the publisher's domain
        "prebid-server-go": {"device", "domain", "user_matched"},
    }
    assert exports["table"].summary["keys"] == ["user_matched", "device", "domain", "country"]


def test_on_a_throttled_log_the_interval_holds_the_truth(shaper, everyone):
    seen = throttled(everyone, match_throttle(everyone), 0.05, seed=0)
    exported = export(shaper, format="prebid-js", log=seen)
    row = exported.summary["estimates"][1]
    assert (row["against"], row["method"][:18]) == ("all", "inverse propensity")
    assert row["revenue_kept_low"] < true_revenue(exported, everyone)[1] < row["revenue_kept_high"]


@pytest.mark.parametrize("logged", ["nothing", "marginal chances"])
def test_bidders_who_are_excluded_together_are_not_taken_for_coins(exports, everyone, logged):
    """The rules' own log, in second price, where the chances of rivals multiply."""
    later = everyone.between(FIRST_SCORED, AUCTIONS)
    probabilities = probabilities_of(exports["prebid-server-go"], everyone).ravel()
    live = throttled(later, 1.0 * (probabilities > 0.99), 0.1, seed=3)
    live = replace(live, call_probabilities=None if logged == "nothing" else probabilities)
    if logged == "marginal chances":
        live = replace(live, holdout=None)
    (row,) = estimate(live, auction="second_price").summary["estimates"]
    assert row["method"] == ("holdout" if logged == "nothing" else "replay")


def test_names_stay_text(exports):
    for delimiter in ",;\t":
        cells = csv.reader(io.StringIO(exports["table"].text), delimiter=delimiter)
        assert not [cell for row in cells for cell in row if cell.startswith(tuple("=+-@"))]
    for target in TARGETS[1:]:
        assert exports[target].text.isascii()
        assert not set("<>&") & set(exports[target].text)
        assert '"007"' in exports[target].text


def test_the_servers_get_none_of_what_breaks_them(exports):
    go, java = (json.loads(exports[f"prebid-server-{name}"].text) for name in ("go", "java"))
    assert "logatag" not in json.dumps(go).lower()
    for groups in (go["rulesets"][0]["modelgroups"], java["ruleSets"][0]["modelGroups"]):
        assert [group["weight"] for group in groups] == [90, 10]
        conditions = ["|".join(rule["conditions"]) for rule in groups[0]["rules"]]
        assert len(set(conditions)) == len(conditions)
        assert {text.count("|") for text in conditions} == {len(groups[0]["schema"]) - 1}
    for group, label in zip(groups, ("shaped", "holdout"), strict=True):
        for results in (group["default"], *(rule["results"] for rule in group["rules"])):
            assert results[-1]["function"] == "logAtag"
            assert {result["args"]["analyticsValue"] for result in results} == {label}


def test_the_go_file_passes_prebid_servers_schema(exports, shaper, real_data):
    schema = json.loads(real_data("../formats/prebid-server-go-rules.schema.json").read_text())
    for exported in (exports["prebid-server-go"], export(shaper, format="prebid-server-go", by=[])):
        jsonschema.validate(json.loads(exported.text), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(json.loads(exports["prebid-server-java"].text), schema)


def test_a_file_is_made_coarser_until_it_fits(exports, shaper, monkeypatch):
    monkeypatch.setitem(distilling.MAX_BYTES, "prebid-js", 4000)
    assert (
        2000 < len(export(shaper, format="prebid-js").text) <= 4000 < len(exports["prebid-js"].text)
    )


@pytest.mark.parametrize("target", TARGETS)
def test_contracts_minimums_and_quotas_carry_over(everyone, target):
    limits = {"always_call": ["z"], "min_share": {"007": 0.6}, "quotas": {"Müller": 30}}
    shaper = fit(everyone, auction="first_price", share=0.55, window=200, **limits)
    exported = export(shaper, format=target, log=everyone)
    shares = dict(zip(BIDDERS, probabilities_of(exported, everyone).mean(axis=0), strict=True))
    assert (shares["z"], shares["007"] > 0.57, shares["Müller"] < 0.17) == (1, True, True)
    assert "cannot enforce the quotas of Müller" in exported.warnings[0]
    assert f"{target} within the quotas" in exported.estimates.policy.tolist()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"format": "prebid-js", "by": ["user_matched"]}, "cannot test 'user_matched': it differs"),
        ({"format": "prebid-server-go", "by": "domain"}, "cannot test 'domain'.* from: country"),
        ({"format": "table", "by": ["reserve"]}, "cannot test 'reserve'.*exact values"),
        ({"format": "table", "by": ["weather"]}, "cannot test 'weather'.*not fitted with it"),
        ({"format": "prebid"}, "Unknown format 'prebid'"),
        ({"format": "prebid-server-java", "by": "domain"}, "tests site.publisher.domain"),
        ({"format": "table", "log": "bids.csv"}, "must come from read_log"),
    ],
)
def test_bad_arguments(shaper, keywords, words):
    with pytest.raises(CalloutError, match=words):
        export(shaper, **keywords)


def test_a_score_that_starts_before_the_training_and_runs_into_it_is_flagged(everyone, exports):
    def flagged(exported):
        return [warning for warning in exported.warnings if "learned from the time" in warning]

    late = fit(everyone.between(5000, AUCTIONS), auction="first_price", share=0.4)
    assert "of the scored auctions" in flagged(export(late, format="table", log=everyone))[0]
    assert not flagged(exports["table"])


def test_the_command_with_and_without_a_log(callout, shaper, everyone, one_screen):
    shaper.save("shaper")
    write_log(everyone.between(0, 2000), "log.csv")
    command = ("export", "--shaper", "shaper", "--format", "prebid-js")
    status, out, err = callout(*command)
    one_screen(out, err)
    assert (status, out.split(",")[0]) == (0, "THE FILE IS NOT SCORED")
    assert Path("rules.json").read_text() == export(shaper, format="prebid-js").text
    status, out, err = callout(*command, "--log", "log.csv")
    one_screen(out, err)
    assert "learned from the time of 100% of the scored auctions" in err
    log = read_log("log.csv", features=shaper.features)
    assert out == f"{export(Shaper.load('shaper'), format='prebid-js', log=log)}\n"
    _, out, _ = callout("export", "--shaper", "shaper", "--by", "country", "--json")
    assert (json.loads(out)["estimates"], json.loads(out)["keys"]) == ([], ["country"])
    assert pd.read_csv("call_table.csv").format_version.unique().tolist() == [2]
    assert (
        callout("estimate", "--log", "log.csv", "--policies", "call_table.csv", "rules.json")[0]
        == 0
    )

    Path("mine.json").write_text('{"enabled": true, "ruleSets": []}')
    for flags, words in {
        "--out mine.json": "callout-gym did not write",
        "--out rules.csv": "must end in .json",
        "--sample 0.3": "--sample is about a log",
    }.items():
        status, _, err = callout(*command, *flags.split())
        assert (status, words in " ".join(err.split())) == (2, True)
    assert (
        "not rules as export writes"
        in callout("estimate", "--log", "log.csv", "--policies", "mine.json")[2]
    )


def test_rules_of_format_1_still_open(everyone):
    text = (FORMATS / "rules-1.json").read_text()
    later = everyone.between(FIRST_SCORED, AUCTIONS)
    row = estimate(later, FORMATS / "rules-1.json", auction="first_price").summary["estimates"][0]
    exported = SimpleNamespace(text=text, summary={"format": "prebid-js"})
    assert 1 - row["calls_saved"] == pytest.approx(probabilities_of(exported, everyone).mean())


@pytest.mark.parametrize("target", ["table", "prebid-js"])
@pytest.mark.parametrize("with_log", [True, False])
def test_a_file_leaves_room_under_a_cap_in_99_of_100_windows(everyone, target, with_log):
    rng = np.random.default_rng(0)
    times = 1_767_225_600 * 10**9 + np.sort(rng.integers(0, 40 * 10**9, AUCTIONS))
    log = replace(everyone, timestamps=times)
    best = int(np.bincount(log.bidders, log.bids).argmax())
    shaper = fit(log, share=0.5, quotas={BIDDERS[best]: 40}, window="1s")
    exported = export(shaper, format=target, log=log if with_log else None)
    probabilities = probabilities_of(exported, log, start=0)[:, best]
    seconds = (times - times[0] // 10**9 * 10**9) // 10**9
    calls = np.array(
        [np.bincount(seconds, rng.random(AUCTIONS) < probabilities) for _ in range(50)]
    )
    assert np.mean(calls <= 40) >= 0.99
    assert calls.mean() > 15
