"""A program written against a release keeps working, and gets the same seeded episodes."""

import json
from collections import Counter
from pathlib import Path

import pytest

from callout_agents import reproduce
from release import surface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
EPISODES = [(release, name) for release, pins in RELEASES.items() for name in pins["episodes"]]


def positional(arguments):
    return [name for name, (kind, _) in arguments.items() if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_stays(release):
    today = surface.names()
    for name, arguments in RELEASES[release]["names"].items():
        assert name in today
        before = positional(arguments)
        assert positional(today[name])[: len(before)] == before, name
        for argument, (_, default) in arguments.items():
            assert argument in today[name], name
            assert default in (None, today[name][argument][1]), (name, argument)
        added = [argument for argument in today[name] if argument not in arguments]
        assert all(today[name][argument][1] is not None for argument in added), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_stays(release):
    today = surface.flags()
    for flag, before in RELEASES[release]["flags"].items():
        now = today[flag]
        assert (now["nargs"], now["default"]) == (before["nargs"], before["default"]), flag
        assert set(before["choices"]) <= set(now["choices"]) or not now["choices"], flag
        assert before["required"] or not now["required"], flag


@pytest.mark.parametrize("release", RELEASES)
def test_every_json_key_stays(release):
    today = surface.json_keys()
    for name, keys in RELEASES[release]["json_keys"].items():
        assert not set(keys) - set(today[name]), name


@pytest.mark.parametrize(("release", "name"), EPISODES)
def test_a_seeded_episode_stays(release, name):
    before, now = dict(RELEASES[release]["episodes"][name]), surface.episode(*name.split())
    assert now.pop("spaces") == before.pop("spaces")
    assert now.keys() == before.keys()
    for key, digest in before.items():
        assert now[key] == pytest.approx(digest, rel=1e-9), key


@pytest.mark.integration
def test_the_papers_claims_come_out_as_the_readme_counts_them():
    claims = reproduce().claims[:-1]  # the last is about running times, which load can change
    passed = [sum(check["passed"] for check in checks) for checks in claims["checks"]]
    assert passed == [11, 3, 2, 1, 2, 8, 0, 0, 3, 3]
    counts = Counter([*claims["outcome"], "holds"])
    sentence = "{holds} hold, {partly} hold partly and {fails} fail".format(**counts)
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    assert sentence in " ".join(readme.split())
