import datetime
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hivjax as hj

REAL = Path(__file__).with_name("published")
QUICK = settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **keywords):
        (tmp_path / "data.csv").write_bytes(text.encode(saved_as))
        return hj.read_series(tmp_path / "data.csv", **keywords)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_real_files():
    weekly = hj.read_series(REAL / "scott_county_cases_by_week.csv")
    assert (len(weekly), weekly.sum()) == (51, 180)
    assert list(weekly.index[[0, -1]]) == [pd.Timestamp("2014-11-16"), pd.Timestamp("2015-11-01")]
    yearly = hj.read_series(REAL / "world_bank_hiv_prevalence.csv", where={"country name": "south africa"})
    assert (len(yearly), yearly[1990], yearly[2015], yearly.attrs["percent"]) == (26, 1.0, 19.2, True)


@pytest.mark.parametrize(
    "text",
    [
        "year,cases\n2011,1500\n2012,2.5\n",
        "2011,1500\n2012,2.5",
        "year cases\n2011   1500\n2012   2.5\n",
        "sep=;\nJahr;Fälle\n2011;1.500\n2012;2,5\n",
        'Table\nSource,WHO\n\nYEAR,Cases\n,(people)\n2010,..\n2012,2.5*\n\n2011,"1,500"\nTotal,1502.5\n* revised',
        "year\tcases\n2011\t1\u202f500 [1 200 – 1 900]\n2012\t2,5\n",
        ",year,cases\n0,2011,1500\n1,2012,2.5\n",
        "year,cases,\n2011,1500,\nyear,cases,\n2012,2.5,\n",
        "Updated,2017-02-01\nCountry,2010,2011,2012,\nUkraine,,1500,2.5,\n",
        "Country,2011 [YR2011],2012 [YR2012],Total\nUkraine,1500,2.5,1502.5\n",
        "Cases,By year,\nCountry,2011,2012\nUkraine,1500,2.5\n",
        "t,2011,2012\nz(t),1.5e3,2.5\n",
    ],
)
def test_layouts(read, text):
    assert read(text).to_dict() == {2011: 1500, 2012: 2.5}


def test_counts_that_look_like_years_are_not_a_header(read):
    assert read("region,year,cases\nEast,2011,2015\nEast,2012,2019\n").to_dict() == {2011: 2015, 2012: 2019}


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        ("Sunday, 16th November 2014", "2014-11-16"),
        ("16-NOV-14", "2014-11-16"),
        ("16 févr. 2014", "2014-02-16"),
        ("20141116", "2014-11-16"),
        ("41959", "2014-11-16"),
        ("2014-11-16T06:30:00Z", "2014-11-16 06:30"),
        ("Nov-14", "2014-11-01"),
        ("2014 Q4", "2014-10-01"),
        ("2015-W01", "2014-12-29"),
    ],
)
def test_date_spellings(read, cell, date):
    assert read(f'date,n\n"{cell}",3\n').index[0] == pd.Timestamp(date)


@pytest.mark.parametrize(
    ("text", "message", "keywords", "first"),
    [
        ("date,n\n01/02/2015,1\n01/03/2015,2\n", "row 2.*date_order=", dict(date_order="dmy"), 1),
        ("year;n\n2011;11.585\n2012;15.681\n", "row 2.*decimal=", dict(decimal=","), 11585),
        ("year,men,women\n2011,1,2\n", "'men', 'women'.*value=", dict(value="WOMEN"), 2),
        ("week,date,n\n1,2015-01-04,7\n", "'week', 'date'.*time=", dict(time="date", value="n"), 7),
        ("year,sex,n\n2011,m,1\n2011,f,2\n", "rows 2 and 3.*where=", dict(where={"sex": "F"}), 2),
        ("place,2011,2012\nA,1,2\nB,3,4\n", "2 rows.*where=", dict(where={"place": "B"}), 3),
        ("year,n\n2011,<500\n2012,700\n", "row 2.*'<500'.*censored=", dict(censored="drop"), 700),
        ("year,n\n2011,<500 [<200 - <1000]\n2012,700\n", "censored=", dict(censored="limit"), 500),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(read, text, message, keywords, first):
    with pytest.raises(hj.InputError, match=message):
        read(text)
    assert read(text, **keywords).iloc[0] == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row holds"),
        ("year,n\n2011,11,585\n", "row 2 has more cells"),
        ("year,n\n2011,1\n2012,about 2\n", "row 3 has 'about 2'"),
        ("year,n\n2011,1\n2012,10³\n", "row 3 has '10³'"),
        ("year,n\n2011,1\n2O12,2\n", "row 3.*'2O12'"),
        ("year,n\n2011,1\n2012;2\n2013,3\n2014,4\n", "row 3 is not split"),
        ("year;n\n2011;1,5\n2012;2.5\n", "row 3.*does not agree"),
        ("year,n\n2011,1.5%\n2012,0.02\n", "row 3.*among percentages"),
        ("year,n\n2010/11,1\n2011/12,2\n", "span two years"),
        ("week,n\n201552,1\n201601,2\n", "year and a month or week"),
        ("date,n\n13/01/2015,1\n01/14/2015,2\n", "row 3.*does not agree"),
        ("date,n\n2015-02-28,1\n2015-02-30,2\n", "row 3"),
        ("date,n\n2015-01-13,1\n13 Jan 2015,2\n", "same time"),
        ('year,n,note\n2011,1,"open\n2012,2,\n', "row 2 has a quotation mark"),
        ("year,cases\n2011,1\n\nyear,deaths\n2012,2\n", "second table"),
    ],
)
def test_bad_files_name_their_row(read, text, message):
    with pytest.raises(hj.InputError, match=message):
        read(text)


def test_where_suggests_and_notices_merged_cells(read):
    with pytest.raises(hj.InputError, match="did you mean 'Ukraine'"):
        read("place,2011,2012\nUkraine,1,2\n", where={"place": "Ukrane"})
    with pytest.raises(hj.InputError, match=r"row 3.*fill that column down"):
        read("place,year,n\nA,2011,1\n,2012,2\nB,2011,3\n", where={"place": "A"})


def test_a_legacy_code_page(read):
    assert read("рік;область;n\n2011;Київ;4\n", "cp1251", encoding="cp1251", where={"область": "київ"})[2011] == 4


def test_workbooks(tmp_path):
    path, day = tmp_path / "data.xlsx", datetime.datetime(2015, 2, 1)
    book = workbook(path, notes=[["About"]], data=[["Title"], [], ["date", "share"], [day, 0.192]])
    book["data"]["B4"].number_format = "0.0%"
    book.save(path)
    assert hj.read_series(path).to_dict() == {day: 19.2}
    workbook(path, men=[["year", "n"], [2011, 1]], women=[["year", "n"], [2011, 2], [2012, "=B2*2"]])
    assert hj.read_series(path, sheet="Men")[2011] == 1
    with pytest.raises(hj.InputError, match="sheet="):
        hj.read_series(path)
    with pytest.raises(hj.InputError, match=r"row 3.*calculate"):
        hj.read_series(path, sheet="women")


def test_limits_and_broken_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(21_000_000))
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(21_000_000)
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "big.xlsx").read_bytes()[:200])
    for name, message in {"big.xlsx": "limit", "big.csv": "limit", "cut.xlsx": "readable", "no.csv": "path"}.items():
        with pytest.raises(hj.InputError, match=message):
            hj.read_series(tmp_path / name)


@QUICK
@given(
    cents=st.lists(st.integers(0, 10**9), min_size=5, max_size=12),
    first=st.dates(datetime.date(1980, 1, 1), datetime.date(2020, 1, 1)),
    spelling=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b %d, %Y", "%d %B %Y"]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    wide=st.booleans(),
)
def test_what_is_written_is_read(read, cents, first, spelling, separator, marks, encoding, ending, wide):
    dates = pd.date_range(first, periods=len(cents), freq="7D")
    numbers = [f"{amount / 100:,.2f}".translate(dict(zip(map(ord, ",."), marks, strict=True))) for amount in cents]
    rows = [("Date", "Cases"), *zip(dates.strftime(spelling), numbers, strict=True)]
    lines = [separator.join(f'"{cell}"' for cell in row) for row in (zip(*rows, strict=True) if wide else rows)]
    series = read(ending.join(["Diagnósticos", "", *lines, "", "Source: a register"]), encoding)
    assert series.to_dict() == dict(zip(dates, [amount / 100 for amount in cents], strict=True))


@settings(QUICK, max_examples=300)
@given(
    st.lists(
        st.sampled_from([*',,,;\n\n\n"%<- ', "year", "2011", "2012", "1,5", "3", "1/2/15", "1e999", "٣", "n/a"]),
        max_size=25,
    )
)
def test_any_text_gives_a_clean_series_or_an_input_error(read, pieces):
    try:
        series = read("".join(pieces))
    except hj.InputError:
        return
    assert series.index.is_monotonic_increasing and series.index.is_unique and series.abs().max() < float("inf")
