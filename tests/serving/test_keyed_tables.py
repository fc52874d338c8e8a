"""Call tables of format 2, in `estimate` and as a policy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from callout_agents import estimate, make_policy
from callout_agents.shaping.target_policies import open_policy
from callout_gym import BidLog, CalloutEnv, CalloutError, ReplayMarket

FORMAT_2 = Path(__file__).parents[1] / "formats" / "call-table-2.csv"
TEXT = FORMAT_2.read_text(encoding="utf-8")
# Four requests: from DE, from US, from FR, and from nowhere. The third bidder has no rows.
MATCHED = [[1, 1, 0], [0, 0, 0], [np.nan, 1, 1], [0, 0, 0]]
EXPECTED = [[1, 0, 1], [0.25, 0.01, 1], [0.25, 0.5, 1], [0.75, 0.5, 1]]
LOG = replace(
    BidLog.from_arrays(np.ones((2000, 3)), bidder_names=["007", "=Müller", "new"]),
    features={"country": np.tile([0, 2, 1, np.nan], 500)},
    bidder_features={"user_matched": np.tile(np.ravel(MATCHED), 500)},
    feature_levels={"country": ("DE", "FR", "US")},
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path, warnings = tmp_path / "table.csv", []
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        (calls,) = open_policy(path).calls_on(LOG, warnings)(LOG.between(0, 4))
        return calls.probabilities.reshape(4, 3).tolist(), warnings

    return read


SAVED_AGAIN = {
    "as it was": TEXT,
    "in Germany": TEXT.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "Unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "ids as numbers, and truth as words": TEXT.replace("007", "7").replace("\n1,", "\nTRUE,"),
    "with a title and notes": "Calls\n\n" + TEXT.replace("\n", ",Note\n"),
    "with other headings": TEXT.replace("user_matched,country", "User Matched,Country"),
}


@pytest.mark.parametrize("how", SAVED_AGAIN)
def test_the_leftmost_value_decides_however_a_spreadsheet_saved_it(read, how):
    probabilities, (warning,) = read(SAVED_AGAIN[how])
    assert probabilities == EXPECTED
    assert "no rows for 'new', so it calls them" in warning


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("true,*,007,0.5,2", "listed twice for these keys. .* line 6"),
        ("1,,007,0.5,2", r"'country': the cell is empty. Give a value, \*"),
        ("1,DE,007,2,2", r"outside \[0, 1\]"),
        ("1,DE,007,1,1", "not that of the first row"),
        ("1,DE,007,1,3", "Upgrade"),
    ],
)
def test_a_bad_row_is_named_with_its_line(read, row, words):
    with pytest.raises(CalloutError, match=f"table.csv, line 9.*{words}"):
        read(f"{TEXT}{row}\n")


def test_what_does_not_fit_the_log_is_named(read):
    assert "not here: 'gone'" in read(f"{TEXT}*,*,gone,1,2\n")[1][0]
    assert "the log has none of them" in read(TEXT.replace("DE", "DEU").replace("US", "USA"))[1][1]
    with pytest.raises(CalloutError, match="key column 'city'"):
        read(TEXT.replace("country", "city"))


def test_without_the_skipped_bidders_keys_a_table_is_scored_as_a_filter():
    called = np.random.default_rng(0).random(6000) < 0.5
    log = replace(LOG, call_probabilities=np.full(6000, 0.5), says_who_was_called=True)
    summary = estimate(log.keeping(called), FORMAT_2, auction="first_price").summary
    assert (summary["filters"], summary["estimates"][0]["method"]) == ([str(FORMAT_2)], "replay")


def test_as_a_policy_it_reads_the_features_of_the_environment():
    env = CalloutEnv(market=ReplayMarket(LOG))
    policy, (obs, info), calls = make_policy(FORMAT_2, env), env.reset(seed=0), []
    for _ in range(2000):
        obs, _, _, _, info = env.step(policy(obs, info))
        calls.append(info["called"])
    assert np.reshape(calls, (500, 4, 3)).mean(axis=0) == pytest.approx(
        np.array(EXPECTED), abs=0.06
    )
    with pytest.raises(CalloutError, match="key column 'user_matched', but the features here"):
        make_policy(FORMAT_2, CalloutEnv(market=ReplayMarket(replace(LOG, bidder_features={}))))
