import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epgraph import io, limits
from epgraph.errors import DataError, DataWarning

CLEAN = "x,y,date,site\n1.5,-2.25,2020-03-25,a\n1200.75,4,2020-02-01,b\n0.125,6.5,2020-12-31,c\n"
XY = [[1.5, -2.25], [1200.75, 4], [0.125, 6.5]]
DAYS = np.array(["2020-03-25", "2020-02-01", "2020-12-31"], "M8[us]")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


SAVED = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.75", '"1,200.75"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "titles": "Survey, spring, 2020\nYear,2020\n,,,\n" + CLEAN,
    "metadata like data": "1,2,2020-01-01,z\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "headings": " X (m) ,Y_coord, DATE ,Site\n" + BODY,
    "commented headings": "# " + CLEAN,
    "units": "x,y,date,site\nm,m,yyyy-mm-dd,\n" + BODY,
    "rule": "x,y,date,site\n-,-,,\n" + BODY,
    "total and source": CLEAN + "1202.375,8.25,,Total\n\nSource: a survey\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typography": CLEAN.replace("-2.25", "−２.２５"),
    "row names": "x,y,date,site\n" + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split(), 1)),
    "line break in a heading": CLEAN.replace("site", '"site\nname"'),
    "line break in a cell": CLEAN.replace(",b", ',"two\nlines"'),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_alike_however_it_was_saved(save, form):
    events = io.read_events(save(SAVED[form]), time=True)
    np.testing.assert_array_equal(events.xy, XY)
    np.testing.assert_array_equal(events.times, DAYS)


def test_workbooks_parquet_and_frames_read_like_text(save, tmp_path):
    frame = pd.read_csv(save(CLEAN), parse_dates=["date"])
    frame.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", startrow=3, startcol=2)
    zoned = frame.assign(date=frame.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Kabul"))
    files = [tmp_path / "t.parquet", tmp_path / "t.xlsx"]
    for source in [*files, frame, zoned, frame.set_index("date"), frame.astype(str)]:
        events = io.read_events(source, time=True)
        np.testing.assert_array_equal(events.xy, XY)
        np.testing.assert_array_equal(events.times, DAYS)
    with pytest.raises(DataError, match="its sheets are 'Notes', 'Data'"):
        io.read_events(tmp_path / "t.xlsx", sheet="Sheet1")
    for file in files:
        with pytest.raises(DataError, match="is not a whole"):
            io.read_events(save(file.read_bytes()[:-40]))


def test_a_workbook_may_mix_numbers_and_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [("x", "y"), (1.5, "2.5"), (" 3 ", 4), ("#N/A", 1)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    expected = [[1.5, 2.5], [3, 4], [np.nan, 1]]
    np.testing.assert_array_equal(io.read_events(tmp_path / "t.xlsx").xy, expected)


def test_a_code_page_is_a_stated_guess(save):
    path = save(CLEAN.replace(",a", ",Жук").encode("cp1251"))
    with pytest.warns(DataWarning, match="--encoding"):
        np.testing.assert_array_equal(io.read_events(path).xy, XY)
    assert io.read_table(path, encoding="cp1251").site[0] == "Жук"


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "NULL", "#N/A", "-", ".", "None"])
def test_missing_values_keep_their_rows(save, spelling):
    events = io.read_events(save(f"{CLEAN}{spelling},1,{spelling},d\n"), time=True)
    assert len(events) == 4 and np.isnan(events.xy[3, 0]) and np.isnat(events.times[3])


def test_a_stand_in_number_is_missing_only_far_from_the_rest(save):
    with pytest.warns(DataWarning, match="-9999 was read as a missing"):
        assert np.isnan(io.read_events(save("x,y\n1,2\n3,4\n-9999,5\n")).xy[2, 0])
    assert io.read_events(save("x,y\n-900,2\n300,4\n-999,5\n")).xy[2, 0] == -999
    assert np.isnan(io.read_events(save("x,y\n1,2\n3,4\nlost,5\n"), missing="Lost").xy[2, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n\n3,oops\n5,6\n", r"column 'y', row 4: 'oops' is not a number"),
        ("x,y\nabc,def\n3,4\n5,6\n7,8\n", r"row 2: 'abc' is not a number"),
        ("x,y\n1,2\n3,1e999\n", "row 3: '1e999' is not finite"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "row 2: 4 cells under 2 headings"),
        ('x,y,z\n1,2,"a\n3,4,"b\n', "line 2: a quotation mark"),
        ("x;y\n1,5;2\n1.5;2\n2,5;3\n", "row 3: '1.5' does not fit the decimal comma"),
        ("x;y\n1,234;2,345\n", "ambiguous.*--decimal"),
        ("x;y\n1.234;2.345\n", "ambiguous.*--decimal"),
        ("a,b,c\n1,2,3\n", "its columns are 'a', 'b', 'c'.*--x and --y"),
        ("x,X,y\n1,2,3\n", "could each be meant"),
        ("x,y\nNA,1\n", "no row with both coordinates"),
        ("lon,lat\n583000,676000\n", "cannot be degrees.*--crs"),
        (b"\xd0\xcf\x11\xe0abc", "save it as xlsx"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_what_cannot_be_read_is_named(save, content, message):
    with pytest.raises(DataError, match=message):
        io.read_events(save(content))


def test_an_ambiguous_mark_is_settled_by_the_table_or_the_option(save):
    assert io.read_events(save("x;y\n1,234;2,5\n")).xy[0, 0] == 1.234
    assert io.read_events(save("x;y\n1,234;2.5\n")).xy[0, 0] == 1234
    assert io.read_events(save("x;y\n1.234;2,5\n")).xy[0, 0] == 1234
    assert io.read_events(save("x;y\n1,234;2,345\n"), decimal="comma").xy[0, 0] == 1.234


def test_longitude_and_latitude_declare_degrees(save):
    events = io.read_events(save("decimalLatitude,GPS Longitude\n60,10\n"), x="gps longitude")
    assert events.crs.to_epsg() == 4326 and events.xy.tolist() == [[10, 60]]
    assert io.read_events(save("x,y\n10,60\n")).crs is None
    on_the_meridian = io.read_events(save("lon,lat\n9,0\n"), crs="EPSG:32632")
    np.testing.assert_allclose(on_the_meridian.xy, [[500_000, 0]], atol=1e-6)


def test_a_row_of_gaps_is_not_taken_for_the_headings(save):
    events = io.read_events(save("a,b,c\nNA,NA,z\n1,2,z\n3,4,z\n"), x="a", y="b")
    assert events.rows.tolist() == [2, 3, 4]


def test_points_may_be_well_known_text(save):
    events = io.read_events(save("WKT,n\nPOINT (1 2),1\n,2\n"))
    np.testing.assert_array_equal(events.xy, [[1, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("ceiling", ["ROWS", "COLUMNS", "CELLS", "FILE_BYTES"])
def test_input_past_a_limit_is_refused(save, monkeypatch, ceiling):
    monkeypatch.setattr(limits, f"MAX_{ceiling}", 2)
    with pytest.raises(DataError, match="over the limit of 2 "):
        io.read_events(save(CLEAN))


def test_labels_become_indicators(save):
    path = save(",x,y,soil,depth,one\n1,0,0,clay,1.5,1\n2,0,1,sand,NA,1\n3,1,0,clay,2,1\n")
    frame = io.read_covariates(path)
    assert list(frame) == ["x", "y", "soil: sand", "depth"]
    assert frame["soil: sand"].tolist() == [0, 1, 0] and np.isnan(frame.depth[1])


@given(
    st.lists(st.tuples(*[st.floats(-900, 1e9)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_numbers_survive_any_convention(tmp_path_factory, rows, convention):
    path = tmp_path_factory.mktemp("numbers") / "t.csv"
    frame = pd.DataFrame([(0.5, 0.5), *rows], columns=["x", "y"])
    frame.to_csv(path, sep=convention[0], decimal=convention[1], index=False)
    np.testing.assert_array_equal(io.read_events(path).xy, frame)


@given(st.text('xy,;\t\n"-.1209e /:T', max_size=40))
def test_any_text_is_read_or_refused_clearly(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("noise") / "t.csv"
    path.write_text(text)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            assert 0 < len(io.read_table(path)) <= text.count("\n") + 1
    except DataError as error:
        assert "t.csv" in str(error)
