import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mskm_dask import open_data
from mskm_dask._errors import InputError
from mskm_dask._read.tables import lines
from tests.read.common import NAMES, X, assert_refused, assert_rows, values

FRAME = pd.DataFrame(X, columns=NAMES)
floats = st.floats(-1e12, 1e12)
tables = st.integers(2, 5).flatmap(lambda d: st.lists(st.lists(floats, min_size=d, max_size=d), min_size=1, max_size=9))
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=6,
)


def put(text, name="x.txt"):
    Path(name).write_bytes(text.encode() if isinstance(text, str) else text)
    return name


@settings(max_examples=20)
@given(tables, st.text(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from([7, 2**20]), st.booleans())
def test_json_lines_round_trip(monkeypatch, rows, note, encoding, block, bare):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    records = rows if bare else [{"note": f"n{note}", "v": row, "meta": {"v": [note]}} for row in rows]
    assert_rows(put("\r\n\r\n".join(json.dumps(one, ensure_ascii=False) for one in records).encode(encoding)), rows)


@settings(max_examples=20)
@given(st.lists(st.dictionaries(st.sampled_from("abc"), anything), min_size=1, max_size=4), st.integers(0, 3))
def test_any_json_is_read_truly_or_refused_cleanly(records, cut):
    text = "\n".join(map(json.dumps, records))
    try:
        source = open_data(put(text[: len(text) - (cut == 3)]), format="jsonl")
    except InputError:
        return
    for name, column in zip(source.feature_names, values(source).T, strict=True):
        for record, found in zip(records, column, strict=True):
            given = record.get(name[0])
            given = given[int(name[2:-1])] if isinstance(given, list) else given
            assert isinstance(given, str) or found == given or (np.isnan(found) and (given is None or given != given))


def test_the_whole_file_decides_the_keys_of_json_lines():
    early = '{"a": 1, "b": null}\n' * 20_000
    source = open_data(put(early + '{"a": 2, "b": 3, "c": 4, "d": "x"}\n'))
    assert (source.feature_names, source.rows[:][-1].tolist()) == (("a", "b", "c"), [2, 3, 4])
    assert_refused(put(early + '{"a": "x"}\n'), "line 20001, column 'a': 'x'")


REFUSED = [
    ('{"a": 1}\n{"a": 2', "line 2 is not valid JSON"),
    ('{"a": 1}\n' + '{"b": ' + "[" * 10**5 + "\n", "line 2 is nested past"),
    ('{"a": 1}\n{"a": 9007199254740993}\n', r"line 2.*2\*\*53"),
    ('{"v": [1, 2]}\n{"v": [1, 2]}\n{"v": [1, "x"]}\n', "line 3, column 'v'"),
    ('{"v": [1, 2]}\n{"v": [1, 2]}\n{"v": 3}\n', "line 3, column 'v'"),
    ('# note\n{"v": [1, 2, 3]}\n', "line 1 is not valid JSON"),
    ('{"a": 1}\n5\n', "line 2.*neither"),
    ('id,v\na,"[1, 2]"\nb,"[1, 2]"\nc,"[1, 2"\n', "line 4, column 'v'"),
    ('id,v\na,"[1, 2]"\nb,"[1, 2]"\nc,"[1, x]"\n', "line 4, column 'v': 'x'"),
    ("3 2\na 0.5 1\nb 2 3\n", "2 words where its first line says 3"),
    ("a 0.5 1\n" * 30 + "b 2\n", "line 31 has 1 numbers"),
    ("a 0.5 1\n" * 30 + "b 2 3 4\n", "line 31 has more numbers"),
    ("a 0.5 1\n" * 30 + "b 2 x\n", "line 31.*'x'"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_wrong_is_placed(text, message):
    assert_refused(put(text), rf"x\.txt.*{message}")


@settings(max_examples=20)
@given(tables, st.lists(st.sampled_from(['"', "#", "%", ",", "1990", "nan", "é", ". . .", "a\u00a0b"])), st.booleans())
def test_word_vectors_round_trip(rows, odd, counted):
    rows = [[0.5] * len(rows[0])] * 20 + rows
    words = ["the"] * 20 + (odd + ["of"] * 9)[: len(rows) - 20]
    body = "".join(f"{word} {' '.join(map(str, row))}{' ' * counted}\n" for word, row in zip(words, rows, strict=True))
    source = assert_rows(put(f"{len(rows)} {len(rows[0])}\n" * counted + body), rows, id_column=0)
    assert source.ids[:].tolist() == words


@settings(max_examples=20)
@given(tables, st.sampled_from(["[{}]", "{{{}}}", "[ {} ]"]), st.sampled_from([",", ", ", " ", "\n "]), st.booleans())
def test_vector_cells_round_trip(rows, brackets, between, header):
    cells = [brackets.format(between.join(map(str, row))) for row in rows]
    assert_rows(put("id;v\n" * header + "".join(f'a;"{cell}"\n' for cell in cells)), rows)


@settings(max_examples=20)
@given(st.text('01. ,"\n[]{}:a$%', max_size=40), st.sampled_from([None, "words", "jsonl"]))
def test_any_text_is_read_or_refused_cleanly(text, kind):
    try:
        source = open_data(put(text), format=kind)
    except InputError as error:
        assert "cannot be read" not in str(error)  # noqa: PT017
        return
    assert source.rows[:].shape == (source.n_rows, source.n_features)


def test_the_numbers_of_a_vector_may_be_in_quotes():
    assert_rows(
        put('{"v": ["0.5", "1.5"]}\n{"v": null}\n{"v": ["2.5", null]}'), [[0.5, 1.5], [np.nan] * 2, [2.5, np.nan]]
    )


def test_hints_ignore_letter_case():
    assert_refused(FRAME.assign(id="a", IDEA="b"), "Did you mean 'id'", id_column="ID")


def test_a_vector_cell_may_be_long():
    row = np.linspace(0, 1, 10_000)
    assert_rows(put("id,v\n" + f'a,"{row.tolist()}"\n' * 2), [row, row])


@pytest.mark.parametrize("amount", ["$12.50", "12.5%", "-€1.234,50", "12,50 €", "($1,200.00)", "USD 3", "£4k"])
def test_amounts_are_refused_and_not_left_out(amount):
    frame = FRAME.assign(price=amount)
    frame.to_csv("x.csv", index=False)
    frame.to_parquet("x.parquet")
    frame.to_json("x.jsonl", orient="records", lines=True)
    put(f"@relation r\n@attribute a real\n@attribute price string\n@data\n1,'{amount}'\n", "x.arff")
    for data in (
        frame,
        frame.astype({"price": "category"}),
        pl.from_pandas(frame),
        frame.to_xarray(),
        *Path().glob("x.*"),
    ):
        assert_refused(data, "'price'.*currency or percent")
        assert open_data(data, drop="price").left_out == {"price": "dropped"}


@pytest.mark.parametrize("codec", ["zstd", "lz4"])
def test_other_compressions(codec):
    with pa.CompressedOutputStream("x.txt", codec) as file:
        file.write(FRAME.to_json(orient="records", lines=True).encode())
    assert_rows("x.txt")
    assert_refused(put(Path("x.txt").read_bytes()[:-20]), r"x\.txt.*cut short")


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (["Survey"], [], ["who", *NAMES], *(["a, b", *row] for row in X.tolist())):
        book.active.append(row)
    book.create_sheet("Other").append([1, 2])
    book.create_sheet("Cover", 0).append(["Only words"])
    book.save("x.xlsx")
    source = assert_rows("x.xlsx")
    assert source.feature_names == tuple(NAMES)
    assert "not ['Other']" in " ".join(source.warnings)
    assert_rows("x.xlsx", [[1, 2]], variable="Other")
    with zipfile.ZipFile("x.xlsx") as right, zipfile.ZipFile("small.xlsx", "w") as wrong:
        for name in right.namelist():  # as some programs do, it declares too few rows
            wrong.writestr(name, right.read(name).replace(b'ref="A1:I63"', b'ref="A1:I9"'))
    assert_rows("small.xlsx")
    assert_rows("x.xlsx", decimal=",")
    book["Sheet"]["C9"] = "#DIV/0!"
    book.save("x.xlsx")
    assert_refused("x.xlsx", "line 9, column 'c1'")


def test_stray_text_does_not_turn_a_format_into_delimited_text():
    Path("x.txt").write_text("2 3\na 1.5 2 3\nb 4.5 5 6\n\n  \n")
    assert_rows("x.txt", [[1.5, 2, 3], [4.5, 5, 6]])
    for before in ("\x1b[32m", "# exported\n"):
        Path("x.txt").write_text(f"{before}%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 0.5\n")
        assert_refused("x.txt", "line 1.*not the banner")
