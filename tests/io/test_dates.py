import datetime

import numpy as np
import pandas as pd
import pytest

from jaxspc.io.in_memory import take_samples

START = datetime.datetime(2025, 12, 20, 0, 5, 9)
MOMENTS = [START + datetime.timedelta(hours=36 * step) for step in range(150)]


def labelled(labels, **options):
    return take_samples(
        np.arange(len(labels)), labels=pd.Series(labels, name="date"), **options
    ).samples


@pytest.mark.parametrize(
    "spelling",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m-%d-%y",
            "%y-%m-%d",
        ),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%d%b%Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"),
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_usual_spellings(spelling):
    written = [moment.strftime(spelling) for moment in MOMENTS]
    expected = [datetime.datetime.strptime(text, spelling) for text in written]
    samples = labelled(written)
    assert samples.dates.tolist() == expected
    assert (samples.labels.tolist(), samples.warnings) == (written, ())
    assert "back in time" in labelled(written[::-1]).warnings[0]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["9/1/2026", "13/1/2026", "2/11/2026"], ["2026-01-09", "2026-01-13", "2026-11-02"]),
        (
            ["1st March 2026", "2026-03-02", "22nd March 2026"],
            ["2026-03-01", "2026-03-02", "2026-03-22"],
        ),
        (["2020-W53", "2021-W01", "2026-W01"], ["2020-12-28", "2021-01-04", "2025-12-29"]),
        (["Nov-25", "Dec-25", "Jan-26", "Feb-26"], ["2025-11", "2025-12", "2026-01", "2026-02"]),
        (
            ["2025-12", "Jan 2026", "02/2026", "2026-Q2"],
            ["2025-12", "2026-01", "2026-02", "2026-04"],
        ),
        (["1. März 2026", "2 déc. 2026"], ["2026-03-01", "2026-12-02"]),
        (["46083", "46084"], ["2026-03-02", "2026-03-03"]),
    ],
    ids=range(7),
)
def test_unpadded_days_weeks_and_months(written, expected):
    np.testing.assert_array_equal(labelled(written).dates, np.array(expected, "M8[us]"))


@pytest.mark.parametrize(
    "written",
    [
        ["Mon", "Tue"],
        ["12", "13"],
        ["1.5", "2.5"],
        ["Mar-26", "Mar-27"],
        ["A-1", "A-2"],
        ["2026-0001", "2026-0002"],
    ],
    ids=range(6),
)
def test_other_labels_are_no_dates(written):
    assert labelled(written).times is None


def test_a_change_of_the_clocks_is_no_disorder():
    hours = pd.date_range("2026-10-24 23:00", periods=12, freq="30min", tz="Europe/Paris")
    for labels in (hours, [moment.isoformat() for moment in hours]):
        samples = labelled(labels)
        assert samples.notes == samples.warnings == ()


def test_day_and_month_are_not_guessed():
    either = [f"01/{month:02}/2026" for month in range(1, 7)]
    assert labelled(either).dates is None
    assert "ambiguous" in labelled(either).notes[0]
    assert labelled(either[::-1], sort=True).labels.tolist() == either
    assert str(labelled(either, dates="dmy").dates[1]).startswith("2026-02-01")
    crossed = ["01/02/2026", "02/01/2026", "03/03/2026"]
    assert "only one of the two ways" in labelled(crossed).warnings[0]
    with pytest.raises(ValueError, match=r"ambiguous.*dmy"):
        labelled(crossed, sort=True)
    assert labelled(crossed, sort=True, dates="mdy").values.tolist() == [0, 1, 2]
    assert labelled(crossed, sort=True, dates="dmy").values.tolist() == [1, 0, 2]


def test_sorting():
    days = ["2026-01-03", "2026-01-01", "2026-01-02"]
    assert "2026-01-01 follows 2026-01-03" in labelled(days).warnings[0]
    assert labelled(days, sort=True).values.tolist() == [1, 2, 0]
    # Rows that run backwards do so within a day too.
    assert labelled([days[0], days[1], days[1]], sort=True).values.tolist() == [2, 1, 0]
    assert labelled(["10", "9", "8"], sort=True).values.tolist() == [2, 1, 0]
    assert "count down" in labelled([10, 9, 8]).warnings[0]
    frame = pd.DataFrame(
        {"date": days[1:2] * 3, "time": ["14:00", "9:30", "11:00"], "x": [3.5, 1, 2]}
    )
    assert take_samples(frame, sort=True).samples.values.tolist() == [1, 2, 3.5]
    descending = pd.Series([1.0, 2, 3], pd.date_range("2026-01-01", periods=3)[::-1])
    assert "sort=True" in take_samples(descending).samples.warnings[0]
    with pytest.raises(ValueError, match="sample 2 has no date"):
        labelled([days[0], "soon", days[1]], sort=True)
    with pytest.raises(ValueError, match="needs a column of dates"):
        labelled(["b", "a"], sort=True)


@pytest.mark.parametrize(
    ("step", "unit"),
    [
        ("D", "days"),
        ("B", "working days"),
        ("W", "weeks"),
        ("MS", "months"),
        ("ME", "months"),
        ("QS", "samples"),
        ("h", "hours"),
        ("15min", "samples"),
    ],
)
def test_gaps_are_counted_in_the_step_of_the_dates(step, unit):
    dates = pd.date_range("2026-01-01", periods=30, freq=step)
    assert labelled(dates).notes == ()
    [note] = labelled(dates.delete([5, 6, 20])).notes
    assert note.startswith(f"3 {unit} are absent")


def test_repeats_are_noted_and_irregular_events_have_no_gaps():
    days = np.datetime64("2026-01-01") + np.cumsum([0, 3, 11, 0, 41, 9, 1, 25, 4])
    [note] = labelled(days).notes
    assert note.startswith("1 date repeated, first 2026-01-15")
