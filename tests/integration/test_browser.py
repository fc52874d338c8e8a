"""The report in headless Chromium."""

import json
import os
import shutil

import numpy as np
import pytest

from callout_agents import evaluate
from playing import replay

pytestmark = pytest.mark.integration

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    assert all(programs), "Install Chromium and its driver: apt install chromium chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses root
    for flag in (*FLAGS, *["--no-sandbox"] * as_root):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def simulated():
    return evaluate(["rqt", "gra", "sha"], market="small", shares=[0.2, 0.5], retention={}, seeds=3)


def five_hundred_bidders():
    names = [f"<i>$買い手&{number}$</i>" for number in range(500)]
    bids = np.random.default_rng(0).lognormal(size=(400, 500))
    return evaluate(["rqt", "gra", "sha"], shares=[0.1], market=replay(bids, bidder_names=names))


@pytest.mark.parametrize("evaluation", [simulated, five_hundred_bidders])
def test_the_report_opens_whole_offline_and_fits_a_phone(browser, evaluation, tmp_path):
    results = evaluation()
    results.save(tmp_path)
    phone = {"width": 375, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.get_log("performance")
    address = (tmp_path / "report.html").as_uri()
    browser.get(address)

    assert browser.find_element("id", "headline").text in " ".join(str(results).split())
    one_share = len(results.summary["settings"]["shares"]) == 1  # then a score is just the gain
    for name in results.figures().keys() - ({"scores"} if one_share else set()):
        image = browser.find_element("css selector", f"#{name}-plot img")
        assert image.get_property("naturalWidth") > 300
    width, height = browser.execute_script(
        "return [document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
    )
    assert width <= 375
    assert height < 8000
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    ]
    assert [url for url in requests if not url.startswith("data:")] == [address]
