"""Reading a call table, and acting on it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import evaluate, make_policy
from callout_agents.serving.tables.call_table import read_call_table
from callout_agents.serving.tables.keyed_table import key_names
from callout_gym import BidLog, CalloutEnv, CalloutError, ReplayMarket

FORMAT_1 = Path(__file__).parents[1] / "formats" / "call-table-1.csv"
TEXT = FORMAT_1.read_text(encoding="utf-8")
HEADER = "segment,bidder,call_probability\n"
BIDDERS, SEGMENTS = ["007", "=Müller", "O'Neil"], ["010", "US / phone", "unseen"]
EXPECTED = [[0.25, 1, 0.5], [0.125, 0, 0.01], [0.25, 1, 0.01]]
MARKET = ReplayMarket(
    BidLog.from_arrays(np.ones((6000, 3)), segments=SEGMENTS * 2000, bidder_names=BIDDERS)
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        assert key_names(path) is None
        return read_call_table(path, CalloutEnv(market=MARKET).settings)

    return read


SAVED_AGAIN = {
    "as it was": TEXT,
    "byte-order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "in Germany": TEXT.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "Unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "ids as numbers": TEXT.replace("007", "7").replace("010", "10"),
    "percentages": TEXT.replace("0.125", '"12,5 %"').replace("0.25", "25%").replace("1.0", "100%"),
    "exponents": TEXT.replace("0.01", "1.00E-02"),
    "autocorrected": TEXT.replace("O'Neil", "O’NEIL").replace("'=", "="),
    "with a title and notes": "Calls\n\n" + TEXT.replace("\n", ",note\n") + ",,,\n",
    "with its version": HEADER[:-1]
    + ",format_version\n"
    + TEXT[len(HEADER) :].replace("\n", ",1\n"),
}


@pytest.mark.parametrize("how", SAVED_AGAIN)
def test_format_1_opens_however_a_spreadsheet_saved_it(read, how):
    probabilities, warnings = read(SAVED_AGAIN[how])
    assert (probabilities.tolist(), warnings) == (EXPECTED, ())


def test_a_later_format_is_refused(read):
    with pytest.raises(CalloutError, match=r"line 2, column 'format_version'.*Upgrade"):
        read("segment,bidder,call_probability,format_version\n*,007,1,3\n")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("*,008,0.5", "'bidder': '008' is not a known bidder. Choose from: '007'"),
        ("*,,0.5", "'bidder': the cell is empty"),
        ("us / PHONE,7,0.5", "'7' is listed twice for this segment. .* that on line 5"),
        ("GONE,007,0.5", "listed twice for this segment. .* that on line 8"),
        ("unseen,007,1.5", r"'1.5' is outside \[0, 1\]"),
        ("unseen,007,-0.1", r"'-0.1' is outside \[0, 1\]"),
        ("unseen,007,101%", r"outside \[0, 1\]"),
        ("unseen,007,NaN", "not a number"),
        ("unseen,007,$1", "not a number"),
        ("unseen,007,", "not a number"),
        (",007,0.5", r"'segment': the cell is empty. Name one, or \*"),
        ("unseen,007", "2 cells where the header has 3"),
    ],
)
def test_a_bad_row_is_named_with_its_line(read, row, words):
    with pytest.raises(CalloutError, match=f"table.csv, line 9.*{words}"):
        read(f"{TEXT}gone,007,1\n{row}\n")


def test_a_bad_table_stops_the_command_before_anything_is_written(callout):
    Path("table.csv").write_text(f"{HEADER}*,1,2\n")
    status, _, message = callout("evaluate", "--market", "small", "--policies", "table.csv")
    assert (status, Path("results").exists()) == (2, False)
    assert "table.csv, line 2, column 'call_probability'" in message


def test_what_a_table_leaves_unused_or_unsaid_draws_a_warning(tmp_path):
    (tmp_path / "table.csv").write_text(f"{HEADER}*,007,1\nUS / fone,O'Neil,1\n")
    results = evaluate([tmp_path / "table.csv"], shares=[1], market=MARKET, horizon=100)
    assert results.bidders.calls.tolist() == [100, 0, 0]
    assert "not used: 'US / fone'" in results.warnings[0]
    assert "never calls '=Müller', \"O'Neil\"" in results.warnings[1]


def test_each_bidder_is_called_by_its_own_coin():
    env = CalloutEnv(market=MARKET)
    policy, (obs, info), calls = make_policy(FORMAT_1, env), env.reset(seed=0), []
    for _ in range(6000):
        obs, _, _, _, info = env.step(policy(obs, info))
        calls.append(info["called"])
    by_segment = np.reshape(calls, (2000, 3, 3))
    assert by_segment.mean(axis=0) == pytest.approx(np.array(EXPECTED), abs=0.03)
    assert (by_segment[:, 0, 0] & by_segment[:, 0, 2]).mean() == pytest.approx(0.125, abs=0.025)


def test_a_table_obeys_contracts_and_decides_the_same_in_any_batch():
    rules = {"market": MARKET, "horizon": 300, "always_call": ["O'Neil"]}
    many = evaluate([FORMAT_1], shares=[0.5, 1], seeds=3, **rules)
    one = evaluate([FORMAT_1], shares=[1], seeds=[2], **rules)
    pd.testing.assert_frame_equal(many.runs.tail(1).reset_index(drop=True), one.runs)
    assert one.bidders.calls[2] == 300
