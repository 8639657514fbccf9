"""Finding the right data in sheets and frames as people keep them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow.csv
import pytest

from jaxspc.io.files import limits, read_samples
from jaxspc.io.in_memory import take_samples

NOISE = np.random.default_rng(0).normal(size=(20, 5))
X = (100 + 2 * NOISE[:, 0]).round(1)
GROUPS = (10 + NOISE).round(2)
DAYS = [datetime.date(2026, 3, 2) + datetime.timedelta(day) for day in range(20)]


def csv(header, *columns):
    return (
        "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"
    )


DAILY = csv("date,weight", DAYS, X)
LEVELS = csv("Date,Level 1,Level 2", DAYS, GROUPS[:, 0], GROUPS[:, 1] + 30)
WARDS = csv("day,ward,wait", np.repeat(DAYS[:10], 2), ["A", "B"] * 10, X)
SHEET = csv(
    "sample,x1,x2,x3,x4,x5,mean,range",
    range(1, 21),
    *GROUPS.T,
    GROUPS.mean(axis=1).round(3),
    np.ptp(GROUPS, axis=1).round(2),
)


@pytest.fixture
def read(tmp_path):
    def reader(content, merged=(), **options):
        path = tmp_path / "data"
        if isinstance(content, str):
            path.write_text(content, "utf-8")
        else:
            book = openpyxl.Workbook()
            for (row, column), cell in content.items():
                book.active.cell(row, column, cell)
            for cells in merged:
                book.active.merge_cells(cells)
            book.save(path)
        return read_samples(path, **options)

    return reader


def placed(rows, top=1, left=1):
    return {(r, c): cell for r, row in enumerate(rows, top) for c, cell in enumerate(row, left)}


@pytest.mark.parametrize(
    "labels",
    [DAYS, range(1, 21), [f"lot {c}" for c in "ABCDEFGHIJKLMNOPQRST"]],
    ids=["dates", "numbers", "names"],
)
@pytest.mark.parametrize(
    "closing",
    [
        "Total,2001.5",
        "\nSD,1.19\nCV%,1.19",
        "Mean:,100\nStd. Dev.,2\nn,20\nUCL (3s),106\nLCL (3s),94\nCpk,1.3\nMin,96\nMax,104",
        "Mean + 2SD,104\nOur own figure,3\n-2SD,96\n\nChecked by B",
        "Mean,100,SD,2",
        "Average,#DIV/0!",
        f",{X.sum():.1f}",
        f"\n,{X.mean():.3f}\n,{X.std(ddof=1):.3f}",
    ],
    ids=range(8),
)
def test_closing_statistics_are_passed_over(labels, closing, read):
    samples, notes = read(csv("id,weight", labels, X) + closing)
    assert samples.values.tolist() == X.tolist()
    assert "below the data" in notes[0]


def test_subtotals_are_passed_over(read):
    samples, notes = read(DAILY.replace("2026-03-09", "Week 1 total,700\n2026-03-09"))
    assert samples.values.tolist() == X.tolist()
    assert notes == ["passed over row 9: statistics, not samples"]


@pytest.mark.parametrize(
    "text",
    [
        csv("operator,weight", ["Anna", "Max"] * 10, X),
        csv("date,operator,weight", DAYS, ["Anna", "Max"] * 10, X),
        csv("lot,weight", [*range(1, 20), "19b"], X),
        csv("lot,weight", [*range(1, 20), "rerun"], X),
        csv("lot,weight", [f"L{i}" for i in range(20)], X),
        csv("date,weight", [*DAYS[:-1], ""], X),
        csv("date,weight,note", DAYS, X, [""] * 19 + ["max"]),
        csv("lot,weight,ok", [f"L{i}" for i in range(20)], X, ["Y"] * 19 + ["N"]),
    ],
    ids=range(8),
)
def test_last_samples_are_not_mistaken_for_statistics(text, read):
    assert read(text).samples.values.tolist() == X.tolist()


@pytest.mark.parametrize(("top", "left"), [(1, 1), (2, 2), (300, 6)])
@pytest.mark.parametrize("beside", ["nothing", "title", "right", "left"])
def test_a_table_is_found_anywhere_in_a_sheet(top, left, beside, read):
    box = [["Target", 100], ["Sigma", 2]]
    top, left = top + 2 * (beside == "title"), left + 3 * (beside == "left")
    cells = placed([["date", "weight"], *zip(DAYS, X, strict=True), ["Total", X.sum()]], top, left)
    cells |= {
        "nothing": {},
        "title": {(1, 1): "Line 2, March"},
        "right": placed(box, top, left + 3),
        "left": placed(box, top + 1),
    }[beside]
    samples = read(cells).samples
    assert (samples.name, samples.values.tolist()) == ("weight", X.tolist())
    assert samples.dates.astype("M8[D]").tolist() == DAYS


@pytest.mark.parametrize(
    ("header", "options", "name"),
    [
        ("Details,Values\ndate,weight", {}, "weight"),
        ("Details,Values\ndate,weight", {"values": ["weight"]}, "weight"),
        ("Report 7\n\n,Values\ndate,weight", {}, "weight"),
        ("date,weight\n,g", {}, "weight g"),
        ("date,weight\n,g", {"values": ["weight"]}, "weight g"),
        ("date,Filling\n,weight", {}, "weight"),
    ],
    ids=range(6),
)
def test_a_header_of_two_rows(header, options, name, read):
    samples = read(csv(header, DAYS, X), **options).samples
    assert (samples.name, samples.label_name, samples.values.tolist()) == (name, "date", X.tolist())


def test_group_titles_tell_apart_columns_of_one_name(read):
    text = csv(",Line A,,Line B,\ndate,weight,fill,weight,fill", DAYS, *GROUPS.T[:4])
    assert read(text, values=["Line B weight"]).samples.values.tolist() == GROUPS[:, 2].tolist()
    assert list(read(text, streams="columns").samples)[:2] == ["Line A weight", "Line A fill"]
    numbered = csv("Sample,Measurements,,\n,1,2,3", range(1, 21), *GROUPS.T[:3])
    assert read(numbered).samples.values.tolist() == GROUPS[:, :3].ravel().tolist()


def test_merged_cells_name_each_of_their_rows(read):
    rows = [["sample", "d"], [1, 5.0], [None, 6.0], [None, 7.0], [2, 8.0], [2, 9.0]]
    assert read(placed(rows), ["A2:A4"], subgroup="sample").samples.sizes.tolist() == [3, 2]
    exported = read("sample,d\n1,5\n,6\n,7\n2,8\n,9\n", subgroup="sample")
    assert exported.samples.sizes.tolist() == [3, 2]
    assert "as merged cells do" in exported.notes[0]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("month,rate\nJan,9.7%\nFeb,0\nMar,12 %\n", [9.7, 0, 12]),
        ("month;rate\nJan;9,7%\nFeb;10,25%\n", [9.7, 10.25]),
        ("No,died\n1,FALSE\n2,True\n3,\n4,false\n", [0, 1, np.nan, 0]),
        ("Audit\n\ndate,late\n2026-01-01,yes\n2026-01-02,No\n2026-01-03,Y\n", [1, 0, 1]),
        ("TRUE\nFALSE\nFALSE\n", [1, 0, 0]),
        ("day,weight,ok,share\nMon,5.5,yes,3%\nTue,6.5,no,4%\n", [5.5, 6.5]),
    ],
    ids=range(6),
)
def test_percentages_and_answers(text, values, read):
    np.testing.assert_array_equal(read(text).samples.values, values)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("names", ["mean,range", "X-bar,R", "Mittel,Spannweite"])
def test_derived_columns_are_left_out(names, wide, read):
    samples, notes = read(SHEET.replace("mean,range", names) + "Mean,,,,,,10,2.3\n", wide=wide)
    assert samples.values.tolist() == GROUPS.ravel().tolist()
    assert f"left out columns {names.split(',')[0]!r}" in notes[1]


def test_what_stands_beside_the_measurements_is_left_out(read):
    lines = csv("date,weight,Mean,UCL", DAYS, X, [100] * 20, [106] * 20)
    assert read(lines).samples.values.tolist() == X.tolist()
    mean, sd = GROUPS.mean(axis=1).round(1), GROUPS.std(axis=1, ddof=1).round(3)
    both_ends = csv("Schnitt,x1,x2,x3,x4,x5,s,n", mean, *GROUPS.T, sd, [5] * 20)
    assert read(both_ends).samples.values.tolist() == GROUPS.ravel().tolist()
    cases = csv("died,case", ["no", "yes"] * 10, range(1000, 1060, 3))
    assert read(cases).samples.values.tolist() == [0, 1] * 10
    with pytest.raises(ValueError, match="all hold numbers"):
        read(csv("defects,total", [1, 3] * 10, [50] * 20))


def test_columns_that_were_asked_for_are_kept_with_a_warning(read):
    samples = read(SHEET, values=["x1,x2,x3,x4,x5,mean"]).samples
    assert (samples.sizes[0], "'mean'" in samples.warnings[0]) == (6, True)
    for options in ({"wide": True}, {"values": ["Level 1,Level 2"]}):
        assert "may not measure one thing" in read(LEVELS, **options).samples.warnings[0]
    assert "streams='columns'" in take_samples(GROUPS + np.arange(5) * 9).samples.warnings[0]


def test_columns_at_different_levels_become_streams(read):
    streams, notes = read(LEVELS)
    assert list(streams) == ["Level 1", "Level 2"]
    assert streams["Level 1"].values.tolist() == GROUPS[:, 0].tolist()
    assert "as a stream" in notes[0]


@pytest.mark.parametrize("rows", [4, 8, 25])
def test_true_subgroups_stay_whole(rows):
    random = np.random.default_rng(rows)
    for draw in range(60):
        values = (
            random.normal(size=(rows, 2 + draw % 4)) + 5 * (np.arange(rows) > rows / 2)[:, None]
        )
        values = (values / 2).round() if draw % 3 else values
        frame = pd.DataFrame(values, columns=list("abcde")[: values.shape[1]])
        assert take_samples(frame).samples.values.tolist() == values.ravel().tolist()


def test_streams_and_side_columns(read):
    assert "--by 'ward'" in read(WARDS).samples.warnings[0]
    text = csv(
        "ward,phase,risk,died", ["A", "B"] * 2, ["old", "old", "new", ""], ["5%"] * 4, [0, 1, 1, 0]
    )
    with pytest.raises(ValueError, match="row 5, column 'phase': the phase is empty"):
        read(text, by="ward", sides={"phase": "phase", "risk": "risk"})
    streams = read(text, by="ward", sides={"risk": "risk"}).samples
    assert {name: one.values.tolist() for name, one in streams.items()} == {
        "A": [0, 1],
        "B": [1, 0],
    }
    assert streams["B"].sides["risk"].tolist() == [0.05, 0.05]
    assert streams["B"].rows.tolist() == [3, 5]
    vector = read(LEVELS, values=["Level 2,Level 1"], vector=True).samples
    assert (vector.components, vector.warnings) == (("Level 2", "Level 1"), ())
    assert vector.part([3, 1]).values[1::2].tolist() == GROUPS[[3, 1], 0].tolist()


LOADERS = {
    "pandas": lambda text: pd.read_csv(io.StringIO(text)),
    "pandas index": lambda text: pd.read_csv(io.StringIO(text), index_col=0),
    "polars": lambda text: pl.read_csv(text.encode(), try_parse_dates=True),
    "lazy": lambda text: pl.read_csv(text.encode()).lazy(),
    "arrow": lambda text: pyarrow.csv.read_csv(io.BytesIO(text.encode())),
    "batch": lambda text: pyarrow.csv.read_csv(io.BytesIO(text.encode())).to_batches()[0],
}
TABLES = {
    "daily": (DAILY, {}),
    "closing": (DAILY + "\nSD,1.2\n", {}),
    "levels": (LEVELS, {}),
    "sheet": (SHEET, {}),
    "wards": (WARDS, {"by": "ward"}),
    "long": (csv("id,lot,d", range(20), np.repeat(list("abcd"), 5), X), {"subgroup": "lot"}),
    "reversed": (csv("date,weight", DAYS[::-1], X), {"sort": True}),
    "percent": (csv("date,rate", DAYS, [f"{x}%" for x in X]), {}),
    "answers": (csv("date,late", DAYS, ["true", "", "false", "true"] * 5), {}),
}


def essentials(samples):
    if isinstance(samples, dict):
        return {name: essentials(one) for name, one in samples.items()}
    dates = None if samples.dates is None else samples.dates.tolist()
    return samples.name, samples.label_name, dates, str(samples.values), samples.sizes.tolist()


@pytest.mark.parametrize("table", TABLES)
def test_every_frame_and_parquet_give_what_the_file_gives(table, read, tmp_path):
    text, options = TABLES[table]
    expected = essentials(read(text, **options).samples)
    for name, load in LOADERS.items():
        assert essentials(take_samples(load(text), **options).samples) == expected, name
    LOADERS["polars"](text).write_parquet(tmp_path / "data.parquet")
    assert essentials(read_samples(tmp_path / "data.parquet", **options).samples) == expected


def test_bad_parquet_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "data.parquet"
    LOADERS["polars"](DAILY).write_parquet(path)
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match="limit of 3 rows"):
        read_samples(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged Parquet"):
        read_samples(path)


def test_a_groupby_or_a_loose_column_makes_streams(read):
    text = WARDS.replace(",A,", ",1,").replace(",B,", ",2,")
    expected = {int(k): v for k, v in essentials(read(text, by="ward").samples).items()}
    pandas, polars = LOADERS["pandas"](text), LOADERS["polars"](text)
    indexed = pandas.set_index("day")
    for reading in (
        take_samples(pandas.groupby("ward")),
        take_samples(indexed.groupby("ward")["wait"]),
        take_samples(polars.group_by("ward", maintain_order=True)),
        take_samples(pandas, by=pandas["ward"]),
        take_samples(polars["wait"], by=polars["ward"], labels=polars["day"]),
        take_samples(pandas.set_index(["ward", "day"]), by="ward"),
    ):
        assert essentials(reading.samples) == expected


def test_durations_are_taken_in_days():
    events = pd.Series(pd.to_datetime(["2026-01-01 00:00", "2026-01-04 00:00", "2026-01-04 12:00"]))
    for gaps in (
        events.diff(),
        pl.from_pandas(events).diff(),
        events.diff().to_numpy(),
        events.diff().tolist(),
        pd.DataFrame({"date": events, "gap": events.diff()}),
    ):
        samples = take_samples(gaps).samples
        np.testing.assert_array_equal(samples.values, [np.nan, 3, 0.5])
        assert "in days" in samples.warnings[0]
