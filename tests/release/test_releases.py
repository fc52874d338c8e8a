"""Every id gives the seeded episodes that it gave when it was released."""

import json
from collections import Counter
from pathlib import Path

import pytest

from callout_agents import reproduce
from release.episodes import episode

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
EPISODES = [(release, name) for release, pins in RELEASES.items() for name in pins]


@pytest.mark.parametrize(("release", "name"), EPISODES)
def test_a_seeded_episode_stays(release, name):
    before, now = dict(RELEASES[release][name]), episode(*name.split())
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
