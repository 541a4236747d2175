"""What a file declares is kept, and a bad cell never changes a column's meaning."""

import datetime
import gzip
import io
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from skrecur import AndersenGillRate, GEEPoissonCounts
from skrecur.cli import main
from skrecur.events import TableWarning, from_counts, from_times
from skrecur.io import read_table
from tests.helpers import CASES

FILES = CASES / "files"


def written(tmp_path, kind, columns, **options):
    path = tmp_path / f"data.{kind}"
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), str(path), **options)
    return path


def workbook(**sheets):
    book, stream = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def test_transport_files():
    table = read_table(FILES / "last_row.xpt")
    assert table["N"].tolist() == [3, 2, 4, 3, 1, 0, 1, 6]
    assert read_table(FILES / "version_8.xpt").equals(table)
    with pytest.warns(TableWarning, match="'DATASET', 'B'.*sheet="):
        assert read_table(FILES / "two_members.xpt").equals(table)
    assert read_table(FILES / "two_members.xpt", sheet="b").values.tolist() == [[365, 3], [365, 2]]
    with pytest.raises(ValueError, match="cut short"):
        read_table((FILES / "last_row.xpt").read_bytes()[:-50])


def test_a_transport_file_in_a_code_page(tmp_path):
    data = written(tmp_path, "xport", {"site": ["Z_rich"]}).read_bytes().replace(b"_r", b"\xfcr")
    assert read_table(data)["site"][0] == "Zürich"
    assert read_table(data, encoding="cp1251")["site"][0] == "Zьrich"


def test_text_that_looks_like_numbers(tmp_path):
    with pytest.warns(TableWarning, match="declares 'site' as text.*keep_types=True"):
        assert read_table(FILES / "site_as_text.xpt")["site"][0] == 703
    assert read_table(FILES / "site_as_text.xpt", keep_types=False)["site"][0] == 703
    assert read_table(FILES / "site_as_text.xpt", keep_types=True)["site"][0] == "703"
    columns = {
        "code": ["1.1", "1.10"],
        "flag": ["Y", "N"],
        "day": ["2024-03-04", ""],
        "area": ["NA", "EU"],
    }
    for kind in ("xport", "dta", "sav"):
        for keep in (None, True):
            row = read_table(written(tmp_path, kind, columns), keep_types=keep).iloc[0]
            assert row.tolist() == ["1.1", 1, pd.Timestamp("2024-03-04"), "NA"]


@pytest.mark.parametrize(
    ("flags", "warns"),
    [
        ("site", True),
        ("dose", False),
        ("site --categorical site", False),
        ("site --keep-types", False),
    ],
)
def test_the_command_warns_only_of_what_it_fits(flags, warns, capsys):
    line = f"--count n --exposure days --model panel --variance naive --covariates {flags}"
    line += " --baseline constant --quiet"
    assert main(["fit", str(FILES / "site_as_text.xpt"), *shlex.split(line)]) == 0
    assert ("Say --keep-types to" in (errors := capsys.readouterr().err)) == bool(errors) == warns


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(tmp_path, kind):
    assert read_table(FILES / "partly_labelled.dta")["dose"].tolist()[:4] == [0, 1, 2, 3]
    labels = {"arm": {1: "placebo ", 2: "drug", 3: "drug", 4: "unused"}, "size": {1: "10", 2: "5"}}
    columns = {"arm": [3, 1, 2, None], "size": [1, 2, 2, 1]}
    table = read_table(written(tmp_path, kind, columns, variable_value_labels=labels))
    assert table["arm"].cat.categories.tolist() == ["placebo", "drug"]
    assert table["arm"].cat.codes.tolist() == [1, 0, 1, -1]
    assert table["size"].cat.categories.tolist() == ["10", "5"]


def test_dictionaries_keep_their_order(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    assert read_table(FILES / "enum.parquet")["arm"].cat.categories.tolist() == [
        "placebo",
        "active",
    ]
    order, arms = ["placebo", "low", "high"], ["high", "high", "low", "placebo"]
    path = tmp_path / "a.parquet"
    pl.DataFrame({"arm": pl.Series(arms, dtype=pl.Enum(order))}).write_parquet(
        path, row_group_size=2
    )
    assert read_table(path)["arm"].cat.categories.tolist() == order
    table = arrow.table({"arm": arrow.DictionaryArray.from_arrays([2, 2, 1, 0], order)})
    pytest.importorskip("pyarrow.parquet").write_table(table, path, row_group_size=2)
    assert read_table(path)["arm"].cat.categories.tolist() == order
    frame = table.to_pandas(types_mapper=pd.ArrowDtype).assign(n=[1, 3, 4, 8], days=1)
    X, y = from_counts(frame, count="n", exposure="days", covariates=["arm"])
    for covariates in (X, frame[["arm"]]):
        with pytest.warns(UserWarning, match="only one subject"):
            assert np.exp(GEEPoissonCounts().fit(covariates, y).coef_) == pytest.approx([0.5, 0.25])


DAY, SECOND = 23440.0, 23440.0 * 86400
SAS_DAYS = """DATE9. YYMMDD10. DDMMYYS10. MONYY7. WEEKDATE29. WORDDATX. JULIAN7. YYQ6. NLDATE20.
    EURDFDE9. E8601DA10. YEAR4."""


@pytest.mark.parametrize(
    ("kind", "form", "number"),
    [
        *(("xport", form, DAY) for form in SAS_DAYS.split()),
        *(
            ("xport", form, SECOND)
            for form in ("DATETIME20.", "DATEAMPM.", "DTDATE9.", "E8601DT19.")
        ),
        ("dta", "%tdCCYY-NN-DD", DAY),
        ("dta", "%tc", SECOND * 1000),
        ("sav", "EDATE10", SECOND + 11903760000),
    ],
)
def test_date_formats(tmp_path, kind, form, number):
    path = written(tmp_path, kind, {"day": [number, None], "n": 1}, variable_format={"day": form})
    assert read_table(path)["day"].tolist() == [pd.Timestamp("2024-03-05"), pd.NaT]


def test_other_formats_leave_numbers(tmp_path):
    for form in ("DOLLAR8.", "Z5.", "DAYSFMT.", "TIME8."):
        assert (
            read_table(written(tmp_path, "xport", {"x": [7]}, variable_format={"x": form}))["x"][0]
            == 7
        )
    for form, number in (("%tm", 771), ("%tq", 257)):
        path = written(tmp_path, "dta", {"x": [number]}, variable_format={"x": form})
        assert read_table(path)["x"][0] == pd.Timestamp("2024-04-01")


def test_a_date_that_cannot_be_held(tmp_path):
    far = datetime.date(3020, 1, 1)
    for source in (
        b"day,n\n2020-01-01,1\n3020-01-01,1\n",
        b"day,n\n25/01/2020,1\n01/01/3020,1\n",
        written(tmp_path, "xport", {"day": [far]}),
        written(tmp_path, "dta", {"day": [far]}),
        written(tmp_path, "sav", {"day": [far]}),
        workbook(data=[["day", "n"], [far, 1]]),
    ):
        with pytest.raises(ValueError, match="'day' has the date .*3020"):
            read_table(source)


def test_dates_in_text():
    def first(text, **options):
        return read_table(f"a,b\n{text},1\n".encode(), **options)["a"][0]

    assert first("03.04.2024") == first("04.03.2024", day_first=False) == pd.Timestamp("2024-04-03")
    assert first("2024-03-04T00:30:00+02:00") == pd.Timestamp("2024-03-04 00:30")
    assert first("3/14/2024 12:05 AM") == pd.Timestamp("2024-03-14 00:05")
    soon = datetime.date.today() + datetime.timedelta(400)
    with pytest.warns(TableWarning, match="latest_year="):
        assert first(f"{soon:%d-%b-%y}").year == soon.year - 100
    assert first(f"{soon:%d-%b-%y}", latest_year=soon.year).year == soon.year


def test_missing_codes():
    assert read_table(CASES / "tables/subjects.csv")["REGION"].tolist() == ["NA", "EU", "NA"]
    table = read_table(b'"area","n","x"\n"NA",1,"NA"\nNA,-99,2\n"EU",3,4\n')
    assert table.isna().values.tolist() == [[0, 0, 1], [1, 0, 0], [0, 0, 0]]
    assert read_table(b'"area","n"\n"NA","1"\n"EU","2"\n')["area"].isna().tolist() == [True, False]
    table = read_table(b"area,n\nNA,-99.0\n?,2\nEU,3\n", missing_values=["?", -99])
    assert table.isna().values.tolist() == [[0, 1], [1, 0], [0, 0]]


@pytest.mark.parametrize("code", ["#DIV/0!", "#N/A", "#NAME?", ".a", "._", "\\N"])
def test_error_codes_become_missing(code):
    content = f"id,weight\n1,70.5\n2,{code}\n3,81\n".encode()
    with pytest.warns(TableWarning, match="'weight' has .* in row 3"):
        assert read_table(content)["weight"].sum() == 151.5
    assert read_table(content, missing_values=[code])["weight"].sum() == 151.5


def test_workbook_cells():
    pytest.importorskip("openpyxl")
    with pytest.warns(TableWarning, match="'#DIV/0!' in cells 'D2', 'D7'"):
        assert read_table(FILES / "error_cells.xlsx")["dose"].isna().sum() == 2
    with pytest.raises(ValueError, match="formula in cell 'C2'.*no saved value"):
        read_table(FILES / "unsaved_formula.xlsx")
    assert read_table(FILES / "numbers_beside_text.xlsx")["p"].tolist() == [1.234, 2.5, 1.125]


def fit_column(values):
    y = from_times([[1] * (1 + n % 3) for n in range(3 * len(values))], 2)
    return AndersenGillRate().fit(pd.DataFrame({"x": np.repeat(values, 3)}), y)


def test_a_stray_cell_is_quoted(capsys):
    flags = "--subject id --start start --stop stop --event event --covariates arm,age".split()
    assert main(["fit", str(FILES / "stray_word.csv"), *flags]) == 1
    assert "different numbers and also 'about 60'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="with units, as in '60 kg'"):
        fit_column([f"{n} kg" for n in range(60, 75)])
    with pytest.raises(ValueError, match="infinite values for subject 1"):
        table = read_table(b"id,x\n1,1.5\n2,inf\n3,2\n")
        AndersenGillRate().fit(table[["x"]], from_times([[1]] * 3, 2))


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1-2", "3"],
        [*"0123456789", "10+"],
        ["5 mg", "10 mg", "20 mg", "40 mg", "placebo"],
        list("1234U"),
    ],
)
def test_true_categories_fit(labels):
    assert len(fit_column(labels).coef_) == len(labels) - 1


ROWS = [["id", "arm", "days", "n"], *([n, "AB"[n % 2], 30 + n, n % 3] for n in range(1, 7))]


def as_text(rows):
    return "\n".join(",".join("" if c is None else str(c) for c in row) for row in rows).encode()


@pytest.mark.parametrize("write", [as_text, lambda rows: workbook(data=rows)])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*ROWS, ["Total", None, 201, 6]], "Row 8 is a totals row"),
        ([*ROWS, [], [None, None, 201, 6]], "Row 9 is a totals row"),
        ([*ROWS, ["Sum", None, 201, 6], ["Mean", None, 33.5, 1]], "is a totals row"),
        ([*ROWS, ["Total events", None, None, 6], ["Source: EDC"]], "Row 8, 9 is a totals row"),
        ([ROWS[0], [None, None, "days", None], *ROWS[1:]], "Row 2 is a row of units"),
    ],
)
def test_rows_that_are_not_data(write, rows, message):
    with pytest.warns(TableWarning, match=message):
        assert read_table(write(rows)).equals(read_table(as_text(ROWS)))


def test_a_cover_sheet():
    for cover in (
        [["Trial 7"], ["Locked in March"]],
        [["Study", "ABC"], ["Sponsor", "X"]],
        [["Study:", "Seven"], ["Rows:", 6], ["By:", "DM"]],
    ):
        with pytest.warns(
            TableWarning, match="'front' looks like a cover sheet, so 'data' was read"
        ):
            assert read_table(workbook(front=cover, data=ROWS)).equals(read_table(as_text(ROWS)))


@pytest.mark.parametrize("start", [b"X\n\0\0\0\3\0\4\2\2", b"RDX3\nX\n\0\0\0\3"])
def test_an_r_data_file(start):
    for content in (start + bytes(99), gzip.compress(start + bytes(99))):
        with pytest.raises(ValueError, match="R data file.*write.csv"):
            read_table(content)


def test_a_sas_data_set():
    table = read_table(FILES / "typed.sas7bdat", keep_types=True)
    assert table.iloc[0].tolist() == ["701", "Zürich", pd.Timestamp("2024-03-05"), 0]
    assert table.iloc[2, :3].tolist() == ["701", "NA", pd.Timestamp("1959-12-31")]
    assert table.isna().sum().tolist() == [0, 1, 1, 1]


def test_damaged_spss_labels_do_not_end_the_process(tmp_path):
    path = written(
        tmp_path, "sav", {"a": [1, 2], "b": "x"}, variable_value_labels={"a": {1: "low"}}
    )
    data = bytearray(path.read_bytes())
    data[180] = 32
    with pytest.raises(ValueError, match="damaged"):
        read_table(data)


@pytest.mark.parametrize(
    "text",
    [
        "id,surgery,age 1,Partial,50 2,Partial,61 3,Total,80",
        "site,n,age Total,1,60 Shell,0,70 Esso,3,65 Total,4,",
        "id,arm,age,weight S1,A,unknown,unknown S2,B,50,70 S3,A,60,80 S4,A,61,81",
        'id,arm,age,weight S1,A,"NA","NA" S2,B,50,70 S3,A,60,80 S4,A,61,81',
    ],
)
def test_a_subject_is_not_taken_for_units_or_totals(text):
    assert len(read_table(text.replace(" ", "\n").encode())) == text.count(" ")
    assert len(read_table(as_text([*ROWS, ["Total", None, 201, 6]]), keep_rows=True)) == 7


def test_a_small_table_is_no_cover_sheet():
    for name, rows in (
        ("first", [["id", "arm"], ["S1", "A"], ["S2"], ["S3", "A"]]),
        ("Info", ROWS),
    ):
        with pytest.warns(TableWarning, match=f"Sheet '{name}' was read"):
            assert len(read_table(workbook(**{name: rows}, events=ROWS))) == len(rows) - 1


def test_stored_values_obey_the_listed_codes_and_never_merge(tmp_path):
    labels = {"arm": {-99: "unknown", 1: "a", 2: "b"}}
    path = written(tmp_path, "dta", {"arm": [-99, 1, 2], "n": 1}, variable_value_labels=labels)
    assert read_table(path, missing_values=[-99])["arm"].cat.categories.tolist() == ["a", "b"]
    days = [datetime.date(9999, 12, 31), datetime.date(2024, 1, 1), None]
    book = workbook(data=[["site", "day"], *zip(["1.1", "1.10", 2], days, strict=True)])
    table = read_table(book, missing_values=["9999-12-31"])
    assert table["site"].tolist() == ["1.1", "1.10", "2"] and table["day"].count() == 1
    pytest.importorskip("pyarrow")
    pl.DataFrame({"id": [2**60 + 1, 2**60 + 2, None], "n": [1, None, 2]}).write_parquet(path)
    assert read_table(path).nunique().tolist() == [2, 2]


@pytest.mark.parametrize("odd", ["70,5", "070"])
def test_a_number_in_another_spelling_is_quoted(odd):
    with pytest.raises(ValueError, match=f"and also '{odd}'"):
        fit_column([*map(str, range(50, 70)), odd])
