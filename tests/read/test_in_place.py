import os
import pickle
import struct
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ml_dtypes import bfloat16
from safetensors.numpy import save_file

from mskm_dask import cost, open_data
from mskm_dask._errors import InputError
from mskm_dask._read.tables import parquet
from mskm_dask._types.stacked import SequentialPart, Stacked
from tests import oracle
from tests.read.common import NAMES, X, assert_refused, assert_rows, fit, values


def vecs(path, rows):
    Path(path).write_bytes(b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows))


def with_shape(path, rows):
    Path(path).write_bytes(struct.pack("<II", *rows.shape) + rows.tobytes())


def arrow(new):
    def write(path, rows):
        with new(path, pa.schema({"v": pa.list_(pa.from_numpy_dtype(rows.dtype))})) as writer:
            writer.write_table(pa.table({"v": list(rows)}), 7)

    return write


WRITERS = {
    "a.npy": (np.save, "f2"),
    "bfloat16.npy": (np.save, bfloat16),
    "columns.npy": (lambda path, rows: np.save(path, np.asfortranarray(rows)), "f8"),
    "a.npz": (lambda path, rows: np.savez(path, ids=np.arange(len(rows)), rows=rows), "i1"),
    "small.npz": (lambda path, rows: np.savez_compressed(path, rows), "f4"),
    "a.safetensors": (lambda path, rows: save_file({"e": rows, "n": np.ones(2)}, path, {"a": "b"}), bfloat16),
    "a.fvecs": (vecs, "f4"),
    "a.bvecs": (vecs, "u1"),
    "a.ivecs": (vecs, "i4"),
    "a.fbin": (with_shape, "f4"),
    "a.u8bin": (with_shape, "u1"),
    "a.i8bin": (with_shape, "i1"),
    "a.parquet": (lambda path, rows: pq.write_table(pa.table({"v": list(rows)}), path, row_group_size=7), "f2"),
    "a.arrow": (arrow(pa.ipc.new_file), "f4"),
    "a.arrows": (arrow(pa.ipc.new_stream), "u1"),
}


@pytest.mark.filterwarnings("ignore:.*0 bytes")
@pytest.mark.parametrize("name", WRITERS)
def test_shards_are_read_in_place_at_their_width_and_a_cut_one_is_named(name):
    (write, dtype), rows = WRITERS[name], X.round()
    os.mkdir("parts")
    for i, part in zip((1, 2, 10), np.split(rows.astype(dtype), [25, 30]), strict=True):
        write(f"parts/{i}{name}", part)
    if "vecs" not in name and "arrow" not in name:
        write(f"parts/3{name}", rows[:0].astype(dtype))
    Path("parts/README.md").write_text("# Vectors\n")
    Path(f"parts/4{name}").touch()
    source = assert_rows("parts", rows)
    assert source.rows[20:40].dtype == dtype
    assert "0 bytes" in source.warnings[0]
    assert not Path("cache").exists()
    assert cost(open_data("parts/*"), X[:2]) == pytest.approx(oracle.cost(rows, X[:2]))
    whole = Path(f"parts/2{name}").read_bytes()
    for length in (len(whole) - 9, len(whole) // 2 + 1, 10):
        Path(f"parts/2{name}").write_bytes(whole[:length])
        assert_refused("parts", f"2{name}")
    with pytest.raises(InputError, match=f"2{name} has changed"):
        source.rows[:]


@pytest.mark.parametrize("name", [name for name in WRITERS if name.startswith("a.") or "small" in name][::2])
@given(changes=st.lists(st.tuples(st.integers(0, 199), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_file_is_read_or_refused_cleanly(name, changes):
    write, dtype = WRITERS[name]
    write(name, X[:3].astype(dtype))
    content = bytearray(Path(name).read_bytes())
    for at, byte in changes:
        content[at % len(content)] = byte
    Path(name).write_bytes(content)
    try:
        source = open_data(name)
        assert source.rows[:].shape == (source.n_rows, source.n_features)
    except InputError as error:
        assert name in str(error)  # noqa: PT017


def test_what_array_files_cannot_be():
    vecs("ragged.fvecs", [X[0, :3], X[0, :1], X[0, :1], X[0, :3]])
    assert_refused("ragged.fvecs", "row 1 .*a vector of 1 numbers, where 3")
    with_shape("bytes.fbin", X.astype("f8"))
    assert_refused("bytes.fbin", "`format='u8bin'`")
    with_shape("unnamed", X)
    assert_rows("unnamed", format="fbin")
    assert_refused("unnamed", "name that, as in `format='fbin'`")
    assert_refused("unnamed", "Did you mean 'fbin'", format="fbn")
    np.savez("two.npz", a=X, b=X + 1)
    assert_refused("two.npz", r"'a' \(60, 8\), 'b'.*`variable='a'`")
    assert_rows("two.npz", X + 1, variable="b")
    np.save("objects.npy", X.astype(object))
    assert_refused("objects.npy", "pickle")
    with Path("twice.npy").open("wb") as file:
        np.save(file, X)
        np.save(file, X)
    assert_refused("twice.npy", "several arrays")


def test_shards_of_different_types_and_column_options():
    np.save("1.npy", X[:30].round().astype(bfloat16))
    np.save("2.npy", X[30:].round().astype(">f2"))
    assert assert_rows("*.npy", X.round()).rows.dtype == "f4"
    source = assert_rows("*.npy", X.round()[:, [3, 2]], columns=[3, 2], weight_column=0, id_column=1)
    assert cost(source, [[0, 0]]) == pytest.approx(oracle.cost(X.round()[:, [3, 2]], np.zeros((1, 2)), X.round()[:, 0]))
    np.save("3.npy", X[:, :3])
    assert_refused("*.npy", r"3\.npy.*disagree")


class Counted(SequentialPart):
    def __init__(self, rows, step):
        self.rows, self.step, self.name, self.shape, self.dtype, self.opened = (
            rows,
            step,
            "x",
            rows.shape,
            rows.dtype,
            0,
        )

    def batches(self):
        self.opened += 1
        return (self.rows[at : at + self.step] for at in range(0, len(self.rows), self.step))


@given(st.lists(st.integers(0, 60), max_size=5), st.integers(1, 20), st.integers(1, 70), st.slices(60))
def test_a_stack_is_its_parts_and_decodes_each_once(cuts, step, rows, some):
    stack = Stacked([Counted(part, step) for part in np.split(X, sorted(cuts))], X.dtype)
    np.testing.assert_array_equal(np.concatenate(list(stack.in_order(rows))), X)
    assert {part.opened for part in stack.parts} == {1}
    np.testing.assert_array_equal(stack[some], X[some])
    first = stack.window(0, 7).read_on(None)
    for before in (pickle.loads(pickle.dumps(first)), first, first):  # sent to another worker, used, and used again
        np.testing.assert_array_equal(stack.window(7, 30).read_on(before)[0], X[7:30])


@pytest.fixture
def large():
    """One row group of 32 MB."""
    rows = np.random.default_rng(0).integers(0, 100, (125_000, 64)).astype("f4")
    cells = pa.FixedSizeListArray.from_arrays(rows.ravel(), 64)
    pq.write_table(pa.table({"v": cells, "w": rows[:, 0]}), "x.parquet", compression="none")
    return rows


def test_a_large_row_group_is_decoded_once_and_never_whole(large, monkeypatch):
    source, decoded, held = open_data("x.parquet", weight_column="w"), [], []
    real, before = parquet._Decoder.batches, pa.total_allocated_bytes()

    def watched(*arguments):
        for batch in real(*arguments):
            decoded.append(len(batch))
            held.append(pa.total_allocated_bytes() - before)
            yield batch

    monkeypatch.setattr(parquet._Decoder, "batches", watched)
    with dask.config.set({"mskm.memory_limit": "16MB"}):
        assert cost(source, large[:2]) == pytest.approx(oracle.cost(large, large[:2], large[:, 0]))
    assert sum(decoded) == 2 * len(large)  # the vectors and the weights
    assert max(held) < large.nbytes / 2


def test_a_page_that_fails_its_checksum_is_named():
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    pq.write_table(pa.table({"v": list(X)}), "x.parquet", **options)
    Path("x.parquet").write_bytes(Path("x.parquet").read_bytes().replace(X[30].tobytes(), X[31].tobytes()))
    assert_refused("x.parquet", r"x\.parquet.*checksum")


@pytest.mark.parametrize(("types", "dtype"), [("f4", "f4"), ("f2", "f8"), ("i1", "f8"), ({"c0": "i2"}, "f8")])
def test_scalar_columns_have_the_type_that_checksums_depend_on(types, dtype, mskm):
    pd.DataFrame(X.round(), columns=NAMES).astype(types).to_parquet("x.parquet")
    mskm("ingest", "x.parquet", "-o", "copy.zarr")
    for path in ("x.parquet", "copy.zarr"):
        assert assert_rows(path, X.round()).rows.dtype == dtype


def test_files_agree_on_the_columns_that_matter():
    pq.write_table(pa.table({"v": pa.nulls(2), "note": ["a", "b"]}), "0.parquet")
    pq.write_table(pa.table({"v": list(X[:30]), "note": ["a"] * 30}), "1.parquet")
    pq.write_table(pa.table({"other": ["a"] * 30, "v": list(X[30:].astype("f8"))}), "2.parquet")
    np.testing.assert_array_equal(values(open_data("*.parquet"))[2:], X)
    with pytest.warns(UserWarning, match="note|alone"):
        assert list(fit("*.parquet", nan_policy="omit").labels_[:2].compute()) == [-1, -1]
    assert_refused("*.parquet", r"2\.parquet.*lacks \['note'\]", id_column="note")
