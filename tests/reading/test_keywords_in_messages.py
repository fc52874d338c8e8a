import re
from pathlib import Path

import pytest

import callout_gym
from callout_agents.cli.spelling import as_flag
from callout_gym import CalloutError, read_log


def test_the_gym_names_no_flag():
    sources = list(Path(callout_gym.__file__).parent.rglob("*.py"))
    flag = re.compile(r"(?<![\w-])--[a-z]{2}[\w-]*")
    assert len(sources) > 50
    assert [(path.name, name) for path in sources for name in flag.findall(path.read_text())] == []


@pytest.mark.parametrize(
    ("name", "value", "flag"),
    [
        ("skip_bad_rows", True, "--skip-bad-rows"),
        ("max_segments", None, "--max-segments"),
        ("segment_by", ["country", "ad unit"], "--segment-by country 'ad unit'"),
        ("columns", {"bid": "$(Price)", "status": ""}, "--columns 'bid=$(Price)' status="),
    ],
)
def test_a_keyword_is_spelled_as_a_shell_takes_it(name, value, flag):
    assert as_flag(name, value) == flag


def test_one_message_names_the_flag_or_the_keyword(save, callout):
    path = save("auction,dsp,cpm,price\n1,a,1,2\n")
    assert "--columns bid=cpm." in callout("inspect", path)[2]
    with pytest.raises(CalloutError, match=r"columns={'bid': 'cpm'}\.$"):
        read_log(path)
