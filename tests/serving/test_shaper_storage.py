"""A stored shaper opens in every release, and a damaged one is refused by cause."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper
from callout_gym import CalloutError

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FORMATS / "shaper-1", tmp_path / "shaper"))


def test_format_1_decides_as_it_did_even_with_windows_line_ends(folder, tmp_path):
    rows = pd.read_csv(FORMATS / "shaper-1-rows.csv")
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    Shaper.load(folder).save(tmp_path / "again")
    for place in (folder, tmp_path / "again"):
        found = Shaper.load(place).call_probabilities(rows)
        np.testing.assert_allclose(found, rows["call_probability"], atol=1e-3)
    assert 0.2 < found.mean() < 0.8


def edit(folder, name, change, vouch=True):
    text = change((folder / name).read_text())
    (folder / name).write_text(text)
    if vouch and name != "shaper.json":
        description = json.loads((folder / "shaper.json").read_text())
        description["sha256"][name] = hashlib.sha256(text.encode()).hexdigest()
        (folder / "shaper.json").write_text(json.dumps(description))


def setting(key, value):
    return lambda text: json.dumps(json.loads(text) | {key: value})


@pytest.mark.parametrize(
    ("name", "change", "vouch", "message"),
    [
        ("shaper.json", lambda text: text[:90], False, "In shaper.json: "),
        ("shaper.json", lambda text: "[]", False, "In shaper.json: "),
        ("shaper.json", setting("format_version", 3), False, "format 3.*Upgrade"),
        ("shaper.json", setting("holdout", 5), False, "<= 1.0 - at `..holdout`"),
        ("shaper.json", setting("bidders", []), False, "In effects.json: chance is not a list"),
        ("effects.json", lambda text: text[:-9], False, "In effects.json: it is not the file"),
        ("effects.json", setting("size", [0.0]), True, "size is not a list"),
        ("effects.json", setting("log_sds", [float("nan")] * 4), True, "> 0.0 - at `..log_sds"),
        ("chance.txt", lambda text: text[:900], True, "In chance.txt: it is not a whole"),
        (
            "chance.txt",
            lambda text: text.replace("split_feature=", "split_feature=99"),
            True,
            "other than",
        ),
        ("chance.txt", lambda text: text.replace("left_child=", "left_child=0 "), True, "deeper"),
    ],
)
def test_damage_is_refused_by_cause(folder, name, change, vouch, message):
    edit(folder, name, change, vouch)
    with pytest.raises(CalloutError, match=message):
        Shaper.load(folder)


def test_a_missing_file_is_named(folder):
    (folder / "size.txt").unlink()
    with pytest.raises(CalloutError, match=r"size\.txt: it cannot be read"):
        Shaper.load(folder)
    with pytest.raises(CalloutError, match="is not a shaper"):
        Shaper.load(folder.parent)
