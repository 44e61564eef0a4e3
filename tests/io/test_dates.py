import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epgraph import io
from epgraph.errors import DataError, DataWarning


def times(*cells, heading="date", **options):
    return io.read_measurements({heading: list(cells)}, **options).times


def moments(*spellings):
    return np.array(spellings, "M8[us]")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y, %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%B %d, %Y at %I:%M:%S%p",
    ],
)
@given(st.lists(st.datetimes(datetime.datetime(1500, 1, 1)), max_size=4))
def test_dates_survive_their_spelling(pattern, drawn):
    truth = [t.replace(microsecond=0) for t in [*drawn, datetime.datetime(2020, 3, 25)]]
    np.testing.assert_array_equal(times(*(t.strftime(pattern) for t in truth)), moments(*truth))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2020-03-25T12:00:00.25+05:30", "2020-03-25T06:30:00.25"),
        ("25 March 2020 1:00 -0400", "2020-03-25T05:00"),
        ("1st Sept 2020", "2020-09-01"),
        ("2020年3月5日", "2020-03-05"),
        ("20200325", "2020-03-25"),
        ("2020-03", "2020-03-01"),
        ("March 2020", "2020-03-01"),
    ],
)
def test_other_spellings(cell, expected):
    assert times(cell) == moments(expected)


def test_day_and_month_are_never_guessed():
    with pytest.raises(DataError, match=r"'01/02/2020' is ambiguous.*--dates dmy"):
        times("03/03/2020", "01/02/2020")
    assert times("01/02/2020", dates="dmy") == moments("2020-02-01")
    assert times("01/02/2020", dates="mdy") == moments("2020-01-02")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["25/03/2020", "03/25/2020"], "not a day of the calendar"),
        (["2021-02-28", "2021-02-29"], "row 1: '2021-02-29' is not a day"),
        (["2021-02-28", "soon"], "'soon' is not a date"),
        (["2021-02-28 25:00"], "not a time of day"),
    ],
)
def test_impossible_dates_are_named(cells, message):
    with pytest.raises(DataError, match=message):
        times(*cells)


def test_likely_readings_are_announced():
    with pytest.warns(DataWarning, match="spreadsheet's dates"):
        assert times(43915.5) == moments("2020-03-25T12:00")
    with pytest.warns(DataWarning, match="two-digit years"):
        assert times("17-Feb-98") == moments("1998-02-17")
    with pytest.warns(DataWarning, match="only some times state their zone"):
        times("2020-01-01 10:00", "2020-01-01 10:00+01:00")


def test_plain_numbers_stay_numbers():
    assert times(1851.2).tolist() == [1851.2]
    assert times(43915, heading="day").tolist() == [43915]


def test_a_time_may_be_spread_over_columns():
    split = io.read_measurements({"Year": [2020.0], "Month": ["Mar"], "Day": [25], "n": [1]})
    assert split.times == moments("2020-03-25") and split.headings == ("n",)
    clock = io.read_measurements({"date": ["25/03/2020"], "time": ["2:30 PM"]})
    assert clock.times == moments("2020-03-25T14:30")
