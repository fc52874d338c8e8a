"""Dates without separators, dates that a spreadsheet changed, and zones by name."""

import random
import zoneinfo

import pandas as pd
import pytest

from callout_gym import CalloutError, read_log


def read(*cells):
    frame = pd.DataFrame({"auction": range(len(cells)), "dsp": "a", "cpm": 1, "ts": cells})
    log = read_log(frame)
    return [pd.Timestamp(time).isoformat() for time in log.timestamps], " ".join(log.warnings)


@pytest.mark.parametrize(
    "cell",
    [
        *("202403141000", 202403141000, 202403141000.0, "2024031410", 2024031410),
        *("20240314100000000", "20240314T100000", "20240314_100000", "20240314 1000"),
        "2024-03-14-10:00:00",
        "2024-03-14 06:00:00.000 America/New_York",
        "20240314 at 10:00 AM",
        "20240314, 10:00:00",
        "2024-03-14T11:00:00+01:00[Europe/Paris]",
        "2024-03-14T07:00:00[America/Argentina/Buenos_Aires]",
        "2024-03-14 15:30:00 +0530 IST",
        *("2024-03-14 11:00:00 CET", "2024-03-14 11:00:00CET", "2024-03-14 11:00 (CET)"),
        "14/Mar/2024:11:00:00 +0100",
        "03/14/2024 3:00 AM PT",
        "Thu Mar 14 06:00:00 EDT 2024",
        "Thu Mar 14 10:00:00 UTC 2024",
    ],
)
def test_a_spelling_of_ten_oclock(cell):
    times, warnings = read(cell)
    assert times == ["2024-03-14T10:00:00"]
    assert "imes" not in warnings


def test_unix_times_of_the_2030s_stay_unix_times():
    assert read(2024031410, 2024031499)[0] == ["2034-02-20T06:56:50", "2034-02-20T06:58:19"]


@pytest.mark.parametrize(
    ("cell", "time", "words"),
    [
        ("45365.42", "2024-03-14T10:04:48", "spreadsheet's count of days"),
        (45365.5, "2024-03-14T12:00:00", "spreadsheet's count of days"),
        ("45365,5", "2024-03-14T12:00:00", "spreadsheet's count of days"),
        ("1.71041E+12", "2024-03-14T09:53:20", "lost digits"),
        ("1,71041E+09", "2024-03-14T09:53:20", "lost digits"),
        ("2024-11-03 01:30:00 America/New_York", "2024-11-03T05:30:00", "the clocks repeat"),
    ],
)
def test_a_time_that_had_to_be_assumed_gets_a_warning(cell, time, words):
    times, warnings = read(cell)
    assert times == [time]
    assert words in warnings


def test_seconds_that_pass_through_the_range_of_serial_days_stay_seconds():
    assert read(45365.0, 86399.0)[0] == ["1970-01-01T12:36:05", "1970-01-01T23:59:59"]


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("2024-03-01 10:00:00 CST", "could be America/Chicago or Asia/Shanghai"),
        ("Fri Mar 01 10:00:00 IST 2024", "could be Asia/Kolkata"),
        ("2024-03-01 10:00:00 Mars/Olympus", "not a date"),
        ("2024-03-01 10:00:00 XYZ", "not a date"),
        ("2024-03-10 02:30:00 America/New_York", "not a date"),
        ("2.02403E+11", "not a date"),
        ("202402311000", "not a date"),
    ],
)
def test_a_time_that_cannot_be_known_is_refused(cell, words):
    with pytest.raises(CalloutError, match=words):
        read(cell)


@pytest.mark.parametrize(
    "spelling",
    ["%y%m%d%H%M%S", "%y%m%d%H%M%S000", "%y%m%d%H%M", "%y%m%d%H", "%d%m%Y", "%m%d%Y%H%M%S"],
)
@pytest.mark.parametrize("kind", [str, int])
def test_digits_without_a_full_year_first_are_not_taken_for_unix_time(spelling, kind):
    times = pd.date_range("2024-10-14 10:00", periods=30, freq="7h11min")
    with pytest.raises(CalloutError, match="year is not written first and in full"):
        read(*map(kind, times.strftime(spelling)))


def test_other_times_that_look_like_such_dates_are_read():
    assert read(20010314)[0] == ["2001-03-14T00:00:00"]
    assert read(1710141000)[0] == ["2024-03-11T07:10:00"]


def test_random_times_in_mixed_zones_read_back():
    rng = random.Random(0)
    names = ["America/Los_Angeles", "Europe/Berlin", "Asia/Kathmandu", "Australia/Lord_Howe"]
    seconds = sorted(rng.sample(range(1_700_000_000, 1_760_000_000), 300))
    times = [pd.Timestamp(second, unit="s", tz="UTC") for second in seconds]
    local = [time.astimezone(zoneinfo.ZoneInfo(rng.choice(names))) for time in times]
    cells = [f"{time:%Y-%m-%d %H:%M:%S} {time.tzinfo}" for time in local]
    assert read(*cells)[0] == [time.tz_localize(None).isoformat() for time in times]


def test_a_zone_in_words_is_not_taken_for_utc():
    with pytest.raises(CalloutError, match="not a date and time"):
        read("2024-03-14 03:00:00 (Pacific Daylight Time)")


def test_a_time_of_zero_among_dates_gets_a_warning():
    assert "before 1973" in read(0, 1710410400)[1]
