import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxspc.io.files import limits, read_samples

VALUES = [1234.5, 998.25, -1500.75, 12001.0]
CLEAN = "day,Größe\nMon,1234.5\nTue,998.25\nWed,-1500.75\nThu,12001\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": GERMAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces, decimal commas": GERMAN.replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "sep line": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("12001", "12.001"),
    "thousands spaces": GERMAN.replace("1234", "1 234").replace("12001", "12\u202f001"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("12001", '"12,001"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "title": '"Big" run, line 2, March\n\n' + CLEAN,
    "padded title": "Line 2;\n;\n" + GERMAN,
    "remarks": "Lot:,4711\nOperator:,B\n\n" + CLEAN + "End of report\n",
    "units": CLEAN.replace("\nMon", "\n,(mm)\nMon"),
    "empty rows": "\n" + CLEAN.replace("\nWed", "\n,\n  \n\nWed") + "\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "header case": CLEAN.replace("Größe", " GRÖSSE "),
}


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_samples(path, **options)

    return reader


@pytest.mark.parametrize("values", [(), ("größe",)])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(form, values, read):
    samples = read(FORMS[form], values=values).samples
    assert samples.values.tolist() == VALUES
    assert samples.labels.tolist() == ["Mon", "Tue", "Wed", "Thu"]


def test_a_cyrillic_code_page_is_recognised(read):
    text = "партия;диаметр кольца\nпервая;1,5\nвторая;2,5\n"  # noqa: RUF001
    samples, notes = read(text.encode("cp1251"))
    assert samples.name == "диаметр кольца"
    assert "cp1251" in notes[0]


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("9.5\n10.25\n", {}, [9.5, 10.25]),
        ("fill weight\n9,5\n10,25\n", {}, [9.5, 10.25]),
        ("value\n1 234,5\n2 000,25\n", {}, [1234.5, 2000.25]),
        ("9,5\n10,25\n", {"decimal": ","}, [9.5, 10.25]),
        ("1,9.5\n2,10.25\n3,8\n", {}, [9.5, 10.25, 8]),
        ("sample,count\n1,5\n2,7\n", {}, [5, 7]),
        ("sample;d\n1;74,030\n2;73,995\n", {}, [74.03, 73.995]),
        ("sample;d\n1;74.030\n2;73.995\n", {}, [74.03, 73.995]),
        ("id;d\n1;1.234\n2;987\n", {"decimal": ","}, [1234, 987]),
        ("id;d;e\n1;1.234;0,5\n2;1.987;0,7\n", {"values": ["d"]}, [1234, 1987]),
        ('"d" "e"\n"1" 9.5 3\n"2" 8.5 4\n', {"values": ["d"]}, [9.5, 8.5]),
        ("a,b\n7,8\n9,10\n", {"values": ["2"]}, [8, 10]),
        ("x\ny\nz\n4\n", {"header_row": 3}, [4]),
        ("id,d\n1,\n2,NA\n3\n4,n/a\n5,2\n", {}, [np.nan] * 4 + [2]),
    ],
    ids=range(14),
)
def test_small_tables(text, options, values, read):
    np.testing.assert_array_equal(read(text, **options).samples.values, values)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("sample,x1,x2,x3\n1,1.5,2,3\n2,4,5,\n", {}),
        ("sample,1,2,3\n1,1.5,2,3\n2,4,5\n", {}),
        ("1.5 2 3\n4 5\n", {"wide": True}),
        ("a,b,c\n1.5,2,3\n4,5,\n", {"values": ["a,b,c"]}),
        ("g,v\nq,1.5\nq,2\nq,3\np,4\np,5\n", {"subgroup": "G"}),
    ],
    ids=range(5),
)
def test_subgroups_in_rows_and_in_long_form(text, options, read):
    samples = read(text, **options).samples
    assert samples.sizes.tolist() == [3, 2]
    assert samples.values[samples.present].tolist() == [1.5, 2, 3, 4, 5]


def test_nothing_is_passed_over_in_silence(read):
    assert read(FORMS["empty rows"]).notes == ["passed over empty rows 5, 6, 7"]
    assert read(FORMS["remarks"]).notes == [
        "passed over rows 1, 2, above the data",
        "passed over row 9, below the data",
    ]
    assert "--subgroup 'sample'" in read("sample,d\n1,2\n1,3\n2,4\n2,5\n").samples.warnings[0]
    assert "back in time" in read("t,d\n2026-01-02,2\n2026-01-01,3\n").samples.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN.replace("998.25", "99x"), {}, "row 3, column 'Größe': '99x' is not a number"),
        (CLEAN.replace("1234.5", "broken"), {}, "row 2, column 'Größe': 'broken' is not"),
        ("9.4x\n9.5\n9.6\n", {}, r"row 1, column '1': '9\.4x' is not"),
        (CLEAN.replace("998.25", "1_000"), {}, "row 3.*not a number"),
        (CLEAN.replace("998.25", "1e999"), {}, "row 3.*too large"),
        (CLEAN.replace("998.25", "998,25"), {}, "row 3, column 3.*decimal comma"),
        (GERMAN.replace("998,25", "998.25"), {}, "row 3, column 'Größe'.*decimal point"),
        (CLEAN.replace("Tue", '"Tue'), {"values": ["Größe"]}, "row 3: a quotation mark"),
        ('id,d\n1,"1,234"\n2,"2,345"\n', {}, r"row 2, column 'd': '1,234' may mean 1\.234 or 1234"),
        ("id;d\n1;987\n2;1.234\n", {}, "row 3, column 'd'.*--decimal"),
        ("9,5\n10,25\n", {}, "row 1.*may part two columns"),
        ("id d\n1 2.5\n3.5\n3 4.5\n", {}, "row 3 has 1 of the 2 columns"),
        ("id,d\n1,9.7%\n2,0.12\n", {}, "row 3.*not a number of the same kind"),
        ("a,b\n5.5,2\n3,4\n", {}, "'a', 'b' all hold numbers"),
        ("d,D \n5,2\n3,4\n", {"values": [" d"]}, "both named"),
        (CLEAN, {"values": ["weight"]}, "no column 'weight'; the columns are 'day', 'Größe'"),
        ("g,v\na,1\n,2\n", {"subgroup": "g"}, "row 3, column 'g': the subgroup is empty"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 1 is not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        ("", {}, "empty"),
        ("day,weight\n", {}, "no data"),
        (bytes(range(256)) * 4, {}, "binary"),
        (b"\xd0\xcf\x11\xe0rest", {}, r"\.xls"),
        (b"PK\x03\x04rest", {}, "damaged"),
    ],
    ids=range(24),
)
def test_a_bad_or_ambiguous_file_is_refused_by_place_and_cause(content, options, cause, read):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{cause}"):
        read(content, **options)


def test_rows_keep_their_numbers_deep_in_a_file(read):
    lines = ["id,d"] + [f"{i},{i}.5" if i % 1000 else "" for i in range(2, 10_000)]
    assert len(read("\n".join(lines)).samples) == 9989
    lines[9500] = "9501,oops"
    with pytest.raises(ValueError, match="row 9501, column 'd'"):
        read("\n".join(lines))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["Line 2"], [], [" Date", "Weight "]):
        sheet.append(row)
    for day, value in enumerate([1.234, 987, None, "2.5"], 1):
        sheet.append([datetime.date(2026, 3, day), value])
    book.save(tmp_path / "book.xlsx")
    samples, notes = read_samples(tmp_path / "book.xlsx", values=["weight"])
    np.testing.assert_array_equal(samples.values, [1.234, 987, np.nan, 2.5])
    assert (samples.labels[0], samples.rows[0]) == ("2026-03-01", 4)
    assert "read sheet 'Data'" in notes[0]
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read_samples(tmp_path / "book.xlsx", sheet="x")


def test_size_limits(tmp_path, read, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 1,024 MiB"):
        read_samples(tmp_path / "huge.csv")
    with pytest.raises(ValueError, match="line 1 is over the limit"):
        read("1," * limits.MAX_LINE)
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    for form in (CLEAN, FORMS["cr"]):
        with pytest.raises(ValueError, match="limit of 3 rows"):
            read(form)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 2**21)
    with pytest.raises(ValueError, match="unpacks to 2 MiB"):
        read_samples(tmp_path / "packed.xlsx")
