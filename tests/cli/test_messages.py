"""Every flag that a message names exists in the command that prints it."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import callout_agents
from callout_agents.cli import build_parser
from callout_agents.cli.spelling import as_flag

COMMANDS = next(action for action in build_parser()._actions if action.dest == "command").choices
AGENTS = Path(callout_agents.__file__).parent
GYM = AGENTS.parents[1] / "callout_gym"
READER = [*GYM.glob("io/*.py"), *GYM.glob("logs/*.py"), *GYM.glob("reading/**/*.py")]
READER = [path for path in READER if path.stem not in ("quotas", "write")]
SCORING = [path for path in AGENTS.glob("estimators/*.py") if "imputation" not in path.stem]


def shaping(*patterns):
    folder = AGENTS / "shaping"
    return [path for name in ("sources", *patterns) for path in folder.glob(f"{name}.py")]


SOURCES = {
    "inspect": READER,
    "evaluate": [*READER, *GYM.glob("imputation/*.py"), GYM / "reading" / "quotas.py"],
    "fit": [*READER, *SCORING, *shaping("fit", "fitting/*", "limits")],
    "estimate": [*READER, *SCORING, *shaping("estimate", "readout/*", "target_policies")],
    "export": [*READER, *SCORING, *shaping("distillation/*", "readout/timeline")],
}


def flags_of(command):
    return set(COMMANDS[command]._option_string_actions)


@pytest.mark.parametrize("command", SOURCES)
def test_each_keyword_in_a_commands_sources_is_one_of_its_flags(command):
    named = {
        as_flag(node.args[0].value, None)
        for path in SOURCES[command]
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "keyword"
        if isinstance(node.args[0], ast.Constant)
    }
    assert "--columns" in named
    assert named - flags_of(command) == set()


def test_what_the_commands_print_on_a_doubtful_log_names_only_their_flags(callout):
    rng, n = np.random.default_rng(0), 1500
    rows = pd.DataFrame({"auction_id": np.arange(n) // 3, "bidder": list("abc") * (n // 3)})
    rows = rows.assign(
        bid=rng.random(n) * (rng.random(n) < 0.5), auction_type=1, ts=rows.index // 3
    )
    rows[rng.random(n) < 0.7].to_csv("log.csv")
    for words in (
        "fit --cut 0.3",
        "estimate --policies shaper",
        "export --shaper shaper",
        "evaluate --missing no_bid --policies rqt",
    ):
        status, out, err = callout(*words.split(), "--log", "log.csv", "--details")
        text = re.sub("`[^`]*`", "", out + err)
        assert (status, "Warning" in err) == (0, True)
        assert set(re.findall(r"--[a-z-]+", text)) <= flags_of(words.split()[0])
