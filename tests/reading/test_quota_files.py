import pytest

from callout_gym import CalloutError
from callout_gym.core.layout import UNLIMITED
from callout_gym.io.small import numbers_in, positions_in, read_small_table
from callout_gym.reading.quotas import read_quotas

BIDDERS = ("alpha", "Müller", "=gamma")


@pytest.mark.parametrize(
    "content",
    [
        "bidder,quota\n=gamma,0\nMüller,1500\n",
        'DSP,QPS\n\'=gamma,0.0\n MÜLLER ,"1,500"\n',
        "Limits\r\n\r\nQuota;Bidder\r\n1500,0;Müller\r\n;\r\n0;=gamma\r\n".encode("utf-8-sig"),
        '[{"bidder": "Müller", "quota": 1500}, {"bidder": "=gamma", "quota": 0}]',
    ],
)
def test_quotas_follow_the_bidders_and_the_rest_have_no_limit(save, content):
    assert read_quotas(save(content), BIDDERS, seconds=1).tolist() == [UNLIMITED, 1500, 0]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("alfa,1", "'alfa' is not a known bidder. Choose from: 'alpha'"),
        ("müller,2", "listed twice"),
        ("alpha,-1", "not a whole number"),
        ("alpha,2.5", "not a whole number"),
        ("alpha,1.000", "thousands or a fraction"),
        ("alpha,many", "not a number"),
        ("alpha,", "not a number"),
    ],
)
def test_a_bad_quota_is_named_with_its_line(save, row, words):
    with pytest.raises(CalloutError, match=f"log.csv, line 3, column .*{words}"):
        read_quotas(save(f"bidder,quota\nMüller,1\n{row}\n"), BIDDERS)


def test_any_small_table_can_be_read(save):
    aliases = {"bidder": (), "call_probability": ("p",)}
    table = read_small_table(save("Bidder;P\nMüller;0,25\nALPHA;1\n"), aliases)
    assert positions_in(table, "bidder", BIDDERS).tolist() == [1, 0]
    assert numbers_in(table, "call_probability").tolist() == [0.25, 1]
    with pytest.raises(CalloutError, match="has no rows"):
        read_small_table(save("bidder,p\n"), aliases)


@pytest.mark.parametrize(
    ("header", "number", "expected"),
    [("qps", "5", 300), ("Max QPS", "0.5", 30), ("Limit (QPS)", "5", 300), ("quota", "5", 5)],
)
def test_qps_is_calls_per_second(save, header, number, expected):
    assert read_quotas(save(f"bidder,{header}\na,{number}\n"), ["a"], seconds=60) == expected


def test_the_window_that_an_error_offers_is_long_enough(save):
    path = save("bidder,qps\na,0.01\n")
    with pytest.raises(CalloutError, match=r"0\.36 calls per window.*window='1d'"):
        read_quotas(path, ["a"], seconds=3600, sampling_rate=0.01)
    assert read_quotas(path, ["a"], seconds=86400, sampling_rate=0.01) == 9
