"""Sweeps on local processes and on a real Dask cluster, with workers that die."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from callout_agents import estimate, fit, record_log
from callout_gym import BidLog, ContextualMarket, scan_log, write_log
from callout_gym.logs import bid_log

pytestmark = pytest.mark.integration

BIN = Path(sys.executable).parent
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
SWEEP = ("evaluate", "--log", "log.csv", "--auction", "second_price", "--seeds", "8")
SWEEP += ("--policies", "rqt", "sha", "rules:make")
EARLIER = '{"callout_gym_version": "earlier"}'
# While the file `trap` exists, the first task to get here says where it runs, and waits.
RULES = """
import os, time
from callout_agents import make_policy

def make(settings, seed):
    if os.path.exists("crash"):
        os._exit(1)
    try:
        os.rename("trap", f"{os.getpid()}.pid")
        time.sleep(600)
    except FileNotFoundError:
        return make_policy("bid", settings, seed)
"""


def wait_for(condition):
    for _ in range(600):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


@pytest.fixture
def start(tmp_path):
    """Start a program in a folder that holds a log and the rules, and end it with the test."""
    write_log(BidLog.from_arrays(np.random.default_rng(0).random((300, 6))), tmp_path / "log.csv")
    (tmp_path / "rules.py").write_text(RULES)
    started = []

    def start(program, *words):
        output = subprocess.PIPE if program == "callout" else subprocess.DEVNULL
        options = {"cwd": tmp_path, "text": True, "start_new_session": True}
        started.append(subprocess.Popen([BIN / program, *words], stderr=output, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def cluster(start, folder, workers):
    file = folder / "scheduler.json"
    scheduler = start("dask", "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file)
    address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]
    for _ in range(workers):
        start("dask", "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny")
    from distributed import Client

    with Client(address) as client:
        client.wait_for_workers(workers, timeout=120)
    return scheduler, address


def trapped(start, folder, *flags):
    """A sweep that is under way, and the id of a worker that is in the middle of a task."""
    (folder / "trap").touch()
    sweep = start("callout", *SWEEP, *flags)
    return sweep, int(wait_for(lambda: list(folder.glob("*.pid")))[0].stem)


def outcome(process):
    _, errors = process.communicate(timeout=60)
    return process.returncode, errors


@pytest.mark.parametrize("where", ["cluster", "local processes"])
def test_a_killed_worker_costs_no_results(where, start, tmp_path):
    assert outcome(start("callout", *SWEEP, "--out", "alone"))[0] == 0
    flags = ["--scheduler", cluster(start, tmp_path, 2)[1]] if where == "cluster" else ["--jobs=2"]
    sweep, worker = trapped(start, tmp_path, *flags)
    os.kill(worker, signal.SIGKILL)
    status, errors = outcome(sweep)
    assert status == 0, errors
    found, expected = (tmp_path / name / "runs.csv" for name in ("results", "alone"))
    assert found.read_bytes() == expected.read_bytes()


def test_a_scheduler_that_dies_ends_the_sweep_with_a_message(start, tmp_path):
    scheduler, address = cluster(start, tmp_path, 1)
    sweep, _ = trapped(start, tmp_path, "--scheduler", address)
    scheduler.kill()
    status, errors = outcome(sweep)
    assert (status, "has gone" in errors) == (2, True), errors


def test_a_policy_that_crashes_every_worker_ends_the_sweep_with_a_message(start, tmp_path):
    (tmp_path / "crash").touch()
    status, errors = outcome(
        start("callout", *SWEEP, "--scheduler", cluster(start, tmp_path, 2)[1])
    )
    assert (status, "no workers" in errors) == (2, True), errors


def test_an_unreachable_scheduler_is_reported(start):
    with socket.socket() as silent:  # it holds a port and never listens
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        status, errors = outcome(start("callout", *SWEEP, "--scheduler", address))
    assert status == 2
    assert f"Cannot reach a Dask scheduler at {address}" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_keeps_the_earlier_results(jobs, start, tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "summary.json").write_text(EARLIER)
    sweep, _ = trapped(start, tmp_path, "--jobs", jobs)
    os.killpg(sweep.pid, signal.SIGINT)
    status, errors = outcome(sweep)
    assert (status, "Traceback" in errors) == (130, False), errors
    assert [path.read_text() for path in (tmp_path / "results").iterdir()] == [EARLIER]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_local_workers_end_with_their_parent(stop, start, tmp_path):
    sweep, busy = trapped(start, tmp_path, "--jobs=2")
    children = psutil.Process(sweep.pid).children(recursive=True)
    assert busy in [child.pid for child in children]
    sweep.send_signal(stop)
    try:
        outcome(sweep)  # its standard error stays open for as long as any child lives
    finally:
        left = psutil.wait_procs(children, timeout=1)[1]
        left = [child for child in left if child.status() != psutil.STATUS_ZOMBIE]
        for child in left:
            child.kill()
    assert not left


def test_an_estimate_on_a_cluster_is_the_same_to_the_last_bit(start, tmp_path, monkeypatch):
    market = ContextualMarket(n_bidders=6, n_domains=20)
    log = record_log(market=market, horizon=6000, throttle=lambda rows: 0.5, holdout=0.05)
    shaper = fit(log.between(0, 3000), share=0.4, quotas={"dsp1": 100}, window="1h")
    write_log(log, tmp_path / "live.parquet")
    monkeypatch.setattr(bid_log, "BLOCK_ROWS", 8000)
    stream = scan_log(tmp_path / "live.parquet", features=shaper.features)
    assert len(list(stream.blocks())) > 3
    table = pd.DataFrame({"segment": "*", "bidder": log.bidder_names, "call_probability": 0.5})
    policies, address = ["logged", shaper, table], cluster(start, tmp_path, 2)[1]
    from distributed import Client

    with Client(address) as client:
        found = estimate(stream, policies, scheduler=address)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 3
    assert found.summary == estimate(stream, policies).summary
