import bz2
import csv
import gzip
import io
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

from mskm_dask import MultiSwapKMeans, open_data
from mskm_dask._errors import InputError
from mskm_dask._read.tables import lines
from mskm_dask._read.tables.headers import Verdict, judge

CLEAN = "a,b,é\n1.5,-2,1234.5\n0.25,7,8\n3,4.75,1000000\n"
ROWS = [[1.5, -2, 1234.5], [0.25, 7, 8], [3, 4.75, 1e6]]


def read(content, name="x.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return open_data(name, **options)


def each_line(change):
    return "".join(f"{change(i, line)}\n" for i, line in enumerate(CLEAN.splitlines()))


SAME = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": each_line(lambda i, line: "  " + line.replace(",", " " * (i + 1))),
    "padding": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"'),
    "minus sign": CLEAN.replace("-", "−"),
    "blank rows": CLEAN.replace("8\n", "8\n\n,,\n  \n") + ",,\n",
    "titles": 'Survey of 2024\n# a 5" disk, unquoted\nAuthor,Kim,\n\n' + CLEAN,
    "padded title": "Results,,\n,,\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "comment inside": CLEAN.replace("8\n", "8\n# more, much, more\n"),
    "trailing separator": each_line(lambda i, line: line + ","),
    "trailing in the data": each_line(lambda i, line: line + "," * (i > 0)),
    "trailing in the header": each_line(lambda i, line: line + "," * (i == 0)),
    "index": each_line(lambda i, line: f"{i or ''},{line}"),
    "R's row names": each_line(lambda i, line: f'"{i}",{line}' if i else line),
    "text and dates": each_line(lambda i, line: f'"x,\ny",{line},2024-01-0{i}' if i else f"who,{line},day"),
    "empty column": each_line(lambda i, line: line + ("," if i else ",notes")),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_text_as_people_save_it(content):
    source = read(content)
    assert source.rows[:].tolist() == ROWS
    assert source.feature_names == ("a", "b", "é")


def test_no_header_and_numbered_headers():
    assert read(CLEAN.partition("\n")[2]).rows[:].tolist() == ROWS
    assert read(",0,1\n0,5,6\n1,7,8\n").rows[:].tolist() == [[5, 6], [7, 8]]
    assert read("0,1\n" + "0.5,1.5\n" * 20).n_rows == 20
    assert read("400,410\n1,2\n", header=True).feature_names == ("400", "410")
    assert read("x\n1\n2.5\n").rows[:].tolist() == [[1], [2.5]]


def with_header(names, values, label=None):
    """Gives the source, or the message of its refusal."""
    frame = pd.DataFrame(values, columns=names)
    if label is not None:
        frame.index = pd.Index([f"Place {i}" for i in range(len(frame))], name=label)
    try:
        return read(frame.to_csv(index=label is not None))
    except InputError as error:
        return str(error)


HEADERS = {
    "uneven years": [1990, 2000, 2010, 2015, 2020],
    "falling years": [2024, 2023, 2022],
    "two years": [2010, 2020],
    "months": list(range(1, 13)),
    "July to June": [*range(7, 13), *range(1, 7)],
    "years and months": [202311, 202312, 202401],
    "even bins": [0.5, 1.0, 1.5, 2.0, 2.5],
    "uneven bins": [1, 2, 5, 10, 20, 50, 100, 200],
    "wavelengths": [400.5, 402.1, 403.9, 405.2],
}


@pytest.mark.parametrize("names", HEADERS.values(), ids=HEADERS)
@pytest.mark.parametrize("decimals", [False, True])
def test_a_header_of_numbers_is_never_a_row(names, decimals):
    values = np.random.default_rng(0).integers(0, 100, (30, len(names)))
    values = values + 0.25 if decimals else values
    assert "`header=True`" in with_header(names, values)
    assert "`header=True`" in with_header(names, values, "Place 0")
    source = with_header(names, values, "country")
    assert source.feature_names == tuple(map(str, names))
    assert source.rows[:].tolist() == values.tolist()
    assert "`header=False`" in source.warnings[0]


def test_header_settles_the_doubt():
    with_header(HEADERS["months"], np.ones((30, 12)))
    for header in (True, False):
        source = open_data("x.csv", header=header)
        assert (source.n_rows, source.warnings) == (31 - header, ())


def test_a_slight_doubt_about_the_first_line_is_a_warning():
    source = with_header([101, 57, 230], np.random.default_rng(0).random((30, 3)) * 300)
    assert source.n_rows == 31
    assert "may be a header" in source.warnings[0]
    whole = np.random.default_rng(0).integers(0, 300, (30, 3))
    assert "may be a header" in with_header([101, 57, 230], whole, "sensor").warnings[0]
    assert "may be a header" in with_header([1, 2, 5], whole[:3] + 0.5).warnings[0]


def test_ordinary_first_rows_raise_no_doubt():
    rng = np.random.default_rng(0)
    for width in (2, 3, 5, 12):
        scales = 10.0 ** np.arange(width)
        kinds = [
            rng.normal(size=(40, width)),
            rng.integers(0, 3000, (40, width)),
            (1 + rng.random((40, width))) * scales,
        ]
        for values in [*kinds, np.arange(40 * width).reshape(40, width), np.sort(kinds[1], axis=0)]:
            assert judge(values.astype(str).tolist(), range(width)) is Verdict.DATA


@pytest.mark.parametrize("spelling", [str, str.upper, str.lower, " {} ".format])
@pytest.mark.parametrize("header", ["a,b,c\n", ""])
def test_true_and_false_are_one_and_zero(spelling, header):
    true, false = spelling("True"), spelling("False")
    rows = read(f"{header}{true},0.5,{false}\n{false},2,\n{false},3,{true}\n").rows[:]
    np.testing.assert_array_equal(rows, [[1, 0.5, 0], [0, 2, np.nan], [0, 3, 1]])


def test_true_and_false_alone_late_or_in_a_workbook():
    assert read("a;b\nTrue;False\n").rows[:].tolist() == [[1, 0]]
    assert read("a,b\n" + "1,\n" * 30_000 + "1,True\n").rows[-1].tolist() == [1, 1]
    pd.DataFrame({"a": [True, False], "b": [False, False]}).to_excel("x.xlsx", index=False)
    assert open_data("x.xlsx").rows[:].tolist() == [[1, 0], [0, 0]]


LONG_TEXTS = {
    "one line": "word, " * 30_000,
    "many lines": 'line 12 of 3000; a "quote"\n' * 6000,
    "lines of other formats": "1 2:3 4:5\n@attribute a real\nCREATE TABLE t (\n" * 3000,
}


@pytest.mark.parametrize("text", LONG_TEXTS.values(), ids=LONG_TEXTS)
@pytest.mark.parametrize(("row", "column"), [(0, 0), (2, 3)])
def test_long_quoted_text(text, row, column, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 50_000)
    frame, limit = pd.DataFrame(ROWS, columns=list("abc")), csv.field_size_limit()
    frame.insert(column, "text", [text if i == row else "short" for i in range(3)])
    source = read(frame.to_csv(index=False), id_column="text")
    assert source.rows[:].tolist() == ROWS
    assert source.ids[:].tolist()[row].strip() == text.strip()
    assert csv.field_size_limit() == limit


def test_missing_values():
    source = read("a,b\n1,NA\nN/A,2\n?,3\n,4\n-999,5\n6,none\n7,8\n", missing=[-999, "none"])
    assert np.isnan(source.rows[:]).sum(axis=1).tolist() == [1] * 6 + [0]
    with pytest.raises(InputError, match=r"x.csv, line 2.*column 'b'.*omit"):
        MultiSwapKMeans(1).fit(source)


REFUSED = [
    ("a,b\n1,2\n\n3,oops\n4,5\n", r"line 4, column 'b': 'oops'"),
    ("a,b\n1,oops\n3,4\n4,5\n", r"line 2, column 'b'"),
    ("1,oops\n3,4\n4,5\n", r"line 1.*`header=True`"),
    ("a,b\nkg,cm\n3,4\n4,5\n", r"line 2.*`skip_rows=1`"),
    ("a,b\n1,2\n3\n4,5\n", "line 3 has 1 cells"),
    ("1,2\n1,2,3\n4,5,6\n", "line 1 has 2 cells"),
    ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
    ("a;b\n1,234;2\n5;6,789\n", "`decimal=','`"),
    ("a;b\n1,5;2,5\n0,5;1.5\n", "line 3.*`decimal='.'`"),
    ("x\n1,5\n2,25\n", "`delimiter=';'`"),
    ("name,400,410,420\n" + "x,0.5,0.5,0.5\n" * 20, "`header=True`"),
    ("land,2020,2021,2022\n" + "x,5,1,9\n" * 20, "`header=False`"),
    ("a,b\n1.5,2\n2,9007199254740993\n", r"line 3.*2\*\*53"),
    ("a,b\n1,2\n3,inf\n", "line 3.*infinite"),
    ("a,b\nTrue,1\nFalse,2\nmaybe,3\n", "line 4.*not True or False"),
    ("a,b\n1.5,1\n2,2\nTrue,3\n", "line 4.*'True' is not a number"),
    ('a,b,t\n1,2,x\n3,4,"open\n5,6,x\n', "line 3.*quote is left open"),
    ("3 2 9\n0,1 1:1 2:1\n", "line 1.*`skip_rows=1`"),
    ("who,Sales,Costs,\nland,1990,2000,2015\n" + "x,5,1,9\n" * 20, "line 2.*`skip_rows=1`"),
    ("land,1990,2000\n", "line 1.*may be a header"),
    ("a,b\n", "no rows"),
    ("", "empty"),
    (b"\x00\x01\x02\x03\xff" * 9, "not text"),
    (gzip.compress(CLEAN.encode())[:-12], "damaged"),
    ("1," * 300_000 + "\n", "limit"),
    (b"1" * (17 * 2**20), "longer than the limit"),
    ("1 1:1\n1 2000000000:1\n", "line 2.*limit"),
    ("1 1:1\n1 1:2\n1 99999999999999999999:1\n", "line 3.*limit"),
    ("1 1:1\n\n1 1:x\n", "line 3"),
    ("@relation r\n@attribute a real\n@data\n{5 1}\n", "line 4"),
    ("@relation r\n@attribute a real\n@data\n1\nx\n", "line 5.*'x'"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(InputError, match=rf"x\.csv.*{message}"):
        read(content)
    assert not list(Path("cache").rglob("*.zarr"))


@pytest.mark.parametrize(("delimiter", "late"), [(",", "2.5"), (";", "2,5")])
def test_a_decimal_after_a_million_integers(delimiter, late):
    rows = read(f"a{delimiter}b\n" + f"1000{delimiter}2000\n" * 1_000_000 + f"1{delimiter}{late}\n").rows
    assert rows[-2:].tolist() == [[1000, 2000], [1, 2.5]]


def test_the_first_lines_do_not_decide_a_column():
    assert read("a,b\n" + "1,\n" * 30_000 + "1,2\n").feature_names == ("a", "b")
    assert read("a,b\n" + "1,\n" * 30_000 + "1,note\n").feature_names == ("a",)
    with pytest.raises(InputError, match="line 2, column 'b'"):
        read("a,b\n" + "1,tbd\n" * 20_000 + "1,2\n" * 30_000)
    with pytest.raises(InputError, match="line 1500002, column 'b'"):
        read("a,b\n" + "100,200\n" * 1_500_000 + "1,oops\n")


@pytest.mark.parametrize("line", ["{},1.5,2", "1.5,{},2", "1.5,2,{}", "1.5\t2\t{}", "1.5 {} 2"])
@pytest.mark.parametrize("closing", ['"b', 'b"'])
def test_rows_joined_by_a_stray_quote_are_reported(line, closing):
    def notices(*texts):
        rows = [line.format(text) for text in ["x"] * 9 + list(texts) + ["x"] * 9]
        return " ".join(read("\n".join(rows), header=False).warnings)

    assert "line 10, column" in notices('"a', closing)
    assert "line 10, column" in notices('"a', "x", closing)
    assert not notices('"a, b\nc, 1, 2"')


def test_column_options_and_notices():
    text = "row,id,w,a,b,city\n" + "".join(f"{i},00{i},2,{i % 3},0.5,Oslo\n" for i in range(9))
    source = read(text, id_column="id", weight_column=2, drop=["b"])
    assert source.feature_names == ("row", "a")
    assert (source.ids[:2].tolist(), source.weights[:2].tolist()) == (["000", "001"], [2, 2])
    assert source.left_out == {"id": "the ids", "w": "the weights", "b": "dropped", "city": "text or dates"}
    assert "'row' looks like a row number" in source.warnings[0]
    assert read(text, columns=["3:5", 0]).feature_names == ("a", "b", "row")
    with pytest.raises(InputError, match="Did you mean 'city'"):
        read(text, drop=["cty"])


def test_several_files_in_natural_order_with_columns_matched_by_name():
    Path("part-10.csv").write_text("b;a\n4,5;3\n")
    Path("part-2.csv").write_text("a,b\n1,2\n")
    assert open_data("part-*.csv").rows[:].tolist() == [[1, 2], [3, 4.5]]
    Path("part-3.csv").write_text("a,c\n1,2\n")
    with pytest.raises(InputError, match=r"part-3.csv.*disagree.*lacks \['b'\] and adds \['c'\]"):
        open_data("part-*.csv")


def test_a_conversion_is_reused_until_the_file_changes():
    read(CLEAN)
    (first,) = Path("cache").rglob("*.zarr")
    written = first.stat().st_mtime_ns
    open_data("x.csv")
    assert first.stat().st_mtime_ns == written
    assert read(CLEAN.replace("7", "9")).rows[1, 1] == 9
    (second,) = Path("cache").rglob("*.zarr")
    (second / "rows/c/0/0").unlink()
    with pytest.raises(InputError, match=r"c/0/0 .* is gone"):
        open_data("x.csv").rows[:]


numbers = st.floats(-1e12, 1e12) | st.integers(-(10**7), 10**7).map(float)
tables = st.integers(2, 5).flatmap(
    lambda d: st.lists(st.lists(numbers, min_size=d, max_size=d), min_size=1, max_size=25)
)


@given(
    rows=tables,
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    header=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    note=st.sampled_from([None, 'é "x"', "two\nlines, or; more"]),
    block=st.sampled_from([7, 64, 2**20]),
)
def test_delimited_text_round_trips(
    monkeypatch, rows, delimiter, decimal, grouped, header, newline, encoding, note, block
):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    rows, extra, text = [[0.5] * len(rows[0]), *rows], [note] * bool(note), io.StringIO()
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([[f"c{j}" for j in range(len(rows[0]) + len(extra))]] * header)
    writer.writerows([*(format(x, "," if grouped else "").translate(marks) for x in row), *extra] for row in rows)
    assert read(text.getvalue().replace("\n", newline).encode(encoding)).rows[:].tolist() == rows


@given(tables, st.booleans(), st.sampled_from([",", "\t", ",\t", "\t\t"]))
def test_arff_round_trips(rows, sparse, gap):
    head = "% note\n@RELATION r\n@attribute class {'a, b',c}\n@attribute 'the text' string\n"
    head += "".join(f"@ATTRIBUTE x{j}\tREAL\n" for j in range(len(rows[0]))) + "@data\n"
    cells = [["'a, b'", r"'it\'s 5%, {or} so'", *row] for row in rows]
    body = [
        "{" + gap.join(f"{j} {x}" for j, x in enumerate(row) if x) + "}" if sparse else gap.join(map(str, row))
        for row in cells
    ]
    source = read(head + " % why\n".join(body), "x.arff", id_column="the text")
    assert source.rows[:].tolist() == rows
    assert source.ids[:1].tolist() == ["it's 5%, {or} so"]


@given(tables, st.booleans())
def test_libsvm_round_trips(rows, zero_based):
    rows = [*rows, [1.0] * len(rows[0])]
    dump_svmlight_file(rows, np.ones(len(rows)), "x.svm", zero_based=zero_based, comment="a comment")
    np.testing.assert_allclose(open_data("x.svm").rows[:], rows, rtol=1e-14)


@pytest.mark.parametrize("labels", [["0,3", "1,2", "2,4,5"], ["1", "", "2, 4"], [str(2**62 + 1), "-1", "0.5"]])
def test_libsvm_labels_are_no_features_and_are_exact_ids(labels):
    source = read("".join(f"{label} 1:{i} 2:0.5\n" for i, label in enumerate(labels)), id_column="label")
    assert source.rows[:].tolist() == [[0, 0.5], [1, 0.5], [2, 0.5]]
    assert source.ids[:].tolist() == labels


def test_several_labels_are_no_weight_and_a_time_is_no_feature_of_libsvm():
    with pytest.raises(InputError, match="line 2 has several labels"):
        read("1 1:1\n1,2 1:2\n", weight_column="label")
    assert read("a,b,when\n1,5,20240101 12:30\n2,6,20240102 13:00\n").rows[:].tolist() == [[1, 5], [2, 6]]


def test_libsvm_files_of_different_widths():
    Path("a").write_text("1 1:5\n")
    Path("b").write_text("-1 3:7\n")
    assert open_data(["a", "b"]).rows[:].tolist() == [[5, 0, 0], [0, 0, 7]]


@given(st.text('01.,;"\n\t -e#a:{}@', max_size=60))
def test_any_text_is_read_or_refused_cleanly(text):
    try:
        source = read(text)
    except InputError:
        return
    assert source.rows[:].shape == (source.n_rows, source.n_features)
