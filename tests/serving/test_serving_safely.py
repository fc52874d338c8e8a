"""A rollout's split, and a quota or a folder under forks, restarts and kills."""

import itertools
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from callout_agents import Shaper, estimate
from callout_agents.serving.shaper import model_of
from callout_gym import CalloutError, read_log
from serving.test_decide import BIDDERS, ODD, REQUEST, START, fullest, rows_of, serve, shaper_with

FORMATS = Path(__file__).parents[1] / "formats"
FILTER = FORMATS / "shaper-2-filter"


def decisions_at(traffic, count=4000):
    shaper = Shaper.load(FILTER, traffic=traffic)
    today = shaper.bidders[::2]
    return [shaper.decide({"auction_id": at}, shaper.bidders, today=today) for at in range(count)]


def test_raising_the_traffic_only_adds_requests_and_the_others_get_todays_calls():
    steps = {traffic: decisions_at(traffic) for traffic in (0, 0.1, 0.5, 1)}
    shaped = [{at for at, one in enumerate(step) if one.shaped} for step in steps.values()]
    assert [len(each) / 4000 for each in shaped] == pytest.approx(list(steps), abs=0.03)
    assert all(smaller < larger for smaller, larger in itertools.pairwise(shaped))
    today = Shaper.load(FILTER).bidders[::2]
    for half, whole in zip(steps[0.5], steps[1], strict=True):
        assert half.called == (whole.called if half.shaped else today)
    held = np.array([one.holdout for one in steps[1]])
    assert held[sorted(shaped[2])].mean() == pytest.approx(held.mean(), abs=0.025)
    rows = rows_of(steps[0])
    assert rows["call_probability"].tolist() == rows["called_today"].tolist()
    assert not rows[["shaped", "shaped_probability", "holdout", "holdout_probability"]].any(
        axis=None
    )
    assert pickle.loads(pickle.dumps(Shaper.load(FILTER, traffic=0))).decide({}, []).shaped is False
    with pytest.raises(CalloutError, match="traffic must be"):
        Shaper.load(FILTER, traffic=10)


def test_a_filter_only_explores_the_other_candidates():
    shaper = Shaper.load(FILTER)
    today = shaper.bidders[:2]
    alone = shaper.decide(REQUEST, today).probabilities
    found = shaper.decide(REQUEST, [*shaper.bidders, "new"], today=today).probabilities
    assert found == dict.fromkeys(found, 0.02) | alone


@pytest.mark.parametrize("name", ["shaper-1", "shaper-2-filter", "shaper-2-replacement"])
def test_no_value_of_today_makes_decide_raise(name):
    for traffic in (0, 1):
        shaper = Shaper.load(FORMATS / name, traffic=traffic)
        for odd in ODD:
            for today in (odd, [odd], [], iter(["ALDER ", odd])):
                assert len(shaper.decide(REQUEST, BIDDERS, today=today).rows()) >= 3
    rollback = Shaper.load(FORMATS / name, traffic=0)
    assert rollback.decide(REQUEST, ["alder"], today=["birch"]).called == ["birch"]
    assert rollback.counts["today not in bidders"] == 1


def test_unshaped_calls_count_towards_a_quota_and_alone_may_exceed_it(tmp_path):
    shaper_with(holdout=1, alder=40).save(tmp_path)
    shaper = Shaper.load(tmp_path, traffic=0.5)
    decisions = serve(shaper, range(0, 4000, 5))[400:]
    assert all("alder" in one.called for one in decisions if not one.shaped)
    assert not any("alder" in one.called for one in decisions if one.shaped)
    assert shaper.counts["over quota"] > 200


def calls_to_alder(shaper, times, first=0):
    decisions = serve(shaper, times, first)
    return [time for time, one in zip(times, decisions, strict=True) if "alder" in one.called]


def test_a_restart_does_not_renew_a_quota(tmp_path):
    shaper_with(holdout=1, alder=40).save(tmp_path)
    before = calls_to_alder(Shaper.load(tmp_path), range(0, 5000, 4))
    after = calls_to_alder(Shaper.load(tmp_path), range(5000, 8000, 4), first=2000)
    assert 36 <= fullest(before + after, 1000) <= 46
    assert len(after) > 0.8 * 3 * 40


FORKS = """
import os, sys, threading
from callout_agents import Shaper

shaper, stop = Shaper.load(sys.argv[1]), threading.Event()

def keep_the_locks_busy():
    while not stop.is_set():
        shaper.decide({"timestamp": START - 5000}, ["birch"])

keep = threading.Thread(target=keep_the_locks_busy)
shaper.decide({"timestamp": START - 5000}, ["birch"])
keep.start()
for worker in range(8):
    if os.fork() == 0:
        for time in range(worker, 1000, 8):
            if shaper.decide({"timestamp": START + time}, ["alder"]).called:
                os.write(1, b"call ")
        os._exit(0)
stop.set()
for worker in range(8):
    os.wait()
"""


def test_forked_workers_share_one_quota_and_none_hangs(tmp_path):
    shaper_with(holdout=1, alder=40).save(tmp_path)
    command = [sys.executable, "-c", f"START = {START}\n{FORKS}", tmp_path]
    assert 30 <= len(subprocess.check_output(command, timeout=200).split()) <= 40


KILLS = """
import os, signal, sys
from callout_agents.serving.storage import SIGNATURES
from callout_gym.core import write_files
from pathlib import Path

files = {path.name: path.read_bytes() for path in Path(sys.argv[1]).iterdir()}
for folder in sys.argv[2:]:
    for attempt in range(3):
        if os.fork() == 0:
            steps = iter(range(int(Path(folder).name), -1, -1))
            def count(event, arguments):
                if event in ("open", "os.rename", "os.rmdir") and not next(steps, 1):
                    os.kill(os.getpid(), signal.SIGKILL)
            sys.addaudithook(count)
            write_files(folder, files, SIGNATURES)
            os._exit(0)
        os.wait()
"""


def test_whenever_a_save_is_killed_the_old_shaper_or_the_new_one_loads(tmp_path):
    folders = [
        shutil.copytree(FORMATS / "shaper-1", tmp_path / str(step)) for step in range(0, 90, 5)
    ]
    subprocess.run([sys.executable, "-c", KILLS, FILTER, *folders], check=True, timeout=200)
    are_new = [Shaper.load(folder).is_filter for folder in folders]
    assert (are_new[0], are_new[-1], sorted(are_new)) == (False, True, are_new)
    assert max(len(list(folder.glob(".*.part"))) for folder in folders) == 1
    for folder in folders[::3]:
        Shaper.load(FORMATS / "shaper-1").save(folder)
        assert (Shaper.load(folder).is_filter, [path.name for path in folder.glob(".*")]) == (
            False,
            [".callout.lock"],
        )


def test_a_server_can_load_while_a_save_goes_on(tmp_path):
    shapers = [Shaper.load(FORMATS / "shaper-1"), Shaper.load(FILTER)]
    shapers[0].save(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(lambda: [shaper.save(tmp_path) for shaper in shapers * 8])
        seen = set()
        while not saving.done():
            seen.add(model_of(Shaper.load(tmp_path)).id)
    assert seen == {model_of(shaper).id for shaper in shapers}


def test_an_auction_that_a_stored_shaper_assumed_is_not_repeated_as_a_fact(tmp_path):
    folder = shutil.copytree(FORMATS / "shaper-1", tmp_path / "old")
    (folder / "fit.json").write_text('{\n "auction_source": "assumed"\n}')
    rows = rows_of(serve(Shaper.load(folder), range(50)))
    with pytest.raises(CalloutError, match="does not say which auction"):
        estimate(read_log(rows, features=Shaper.load(folder).features), folder)
