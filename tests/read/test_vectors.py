import json
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from ml_dtypes import bfloat16

from mskm_dask import cost, open_data
from mskm_dask._read.memory.dlpack import described_by
from tests import oracle
from tests.read.common import GROUP, IDS, NAMES, X, assert_refused, assert_rows, fit, values

pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|vector column)")


def parquet(columns, **options):
    pq.write_table(pa.table(columns), "x.parquet", row_group_size=25, **options)
    return "x.parquet"


def feather(columns):
    pyarrow.feather.write_feather(pa.table(columns), "x.feather", chunksize=25)
    return "x.feather"


def stream(columns):
    table = pa.table(columns)
    with pa.ipc.new_stream("x.arrows", table.schema) as writer:
        writer.write_table(table, 25)
    return "x.arrows"


def jsonl(columns):
    Path("x.jsonl").write_text("".join(json.dumps(row) + "\n" for row in pa.table(columns).to_pylist()))
    return "x.jsonl"


def of_lists(columns):
    return pd.DataFrame(pa.table(columns).to_pydict())


def csv(columns, **options):
    of_lists(columns).to_csv("x.csv", index=False, **options)
    return "x.csv"


def printed_arrays(columns):
    with np.printoptions(linewidth=30):
        pa.table(columns).to_pandas().to_csv("x.csv", index=False)
    return "x.csv"


def dask_frame(columns):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pa.table(columns).to_pandas(), npartitions=3)


HOLDERS = {
    "Parquet": parquet,
    "Feather": feather,
    "Arrow stream": stream,
    "JSON Lines": jsonl,
    "CSV": csv,
    "TSV": lambda columns: csv(columns, sep="\t"),
    "CSV of printed arrays": printed_arrays,
    "pandas of arrays": lambda columns: pa.table(columns).to_pandas(),
    "pandas of lists": of_lists,
    "pandas of text": lambda columns: pd.read_csv(csv(columns)),
    "Arrow table": pa.table,
    "polars": lambda columns: pl.from_arrow(pa.table(columns)),
    "DuckDB": lambda columns: duckdb.from_arrow(pa.table(columns)),
    "Dask": dask_frame,
    "Dask from Parquet": lambda columns: dd.read_parquet(parquet(columns)),
}
holders = pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)


@holders
def test_a_wide_vector_is_used_alone_and_columns_joins_it_to_scalars(hold):
    data = hold({"id": IDS, "group": GROUP, "v": list(X), "tags": [[1] * (i % 4) for i in range(60)]})
    source = assert_rows(data, id_column="id")
    assert "'v' alone" in source.notices()[0]
    assert set(source.left_out) == {"id", "group", "tags"}
    assert source.feature_names == tuple(f"v[{j}]" for j in range(8))
    assert np.asarray(source.ids[:]).tolist() == IDS
    assert_rows(data, np.c_[GROUP, X], columns=["group", "v"])
    weighted = open_data(data, weight_column="group")
    assert cost(weighted, X[:2]) == pytest.approx(oracle.cost(X, X[:2], GROUP))


@holders
def test_narrow_and_ragged_lists_stay_out_and_several_wide_ones_are_listed(hold):
    scalars = dict(zip(NAMES, X.T, strict=True))
    source = assert_rows(hold(scalars | {"v": list(X), "r": [[0.5] * (20 + i % 5) for i in range(60)]}))
    assert source.left_out == {"v": "lists of 8", "r": "lists of unequal length"}
    assert_refused(hold({"a": list(X), "b": list(X[:, :4]), "c": GROUP}), r"several.*'a' \(8.*'b' \(4")


@holders
def test_a_null_vector_is_missing_and_one_of_another_length_is_placed(hold):
    rows = [None if i in (0, 31) else row for i, row in enumerate(X)]
    expected = np.where(np.isin(np.arange(60), (0, 31))[:, None], np.nan, X)
    assert_rows(hold({"id": IDS, "v": rows}), expected)
    rows[47] = X[47, :5]
    place = r"(x\.\w+, (row 47|line \d+)|X, .*row 4?7 ).*'v': a vector of 5 numbers, where 8"
    assert_refused(hold({"n": GROUP, "v": rows}), place)


def typed(dtype, kind):
    return pa.array(list(X.astype(dtype)), kind(pa.from_numpy_dtype(dtype)))


@pytest.mark.parametrize("hold", [parquet, feather, pa.table])
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "u1", "i8"])
def test_vectors_keep_their_type(hold, dtype):
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(X.astype(dtype).reshape(60, 2, 4))
    kinds = (pa.list_, pa.large_list, lambda inner: pa.list_(inner, 8))
    for cells in (tensor, *(typed(np.dtype(dtype), kind) for kind in kinds)):
        source = assert_rows(hold({"v": cells}), X.astype(dtype))
        assert source.rows.dtype == source.rows[:5].dtype == dtype


@pytest.mark.parametrize("permutation", [[0, 2, 1], [1, 2, 0], [2, 0, 1]])
def test_a_tensor_is_read_in_its_logical_order(permutation):
    stored = np.arange(5 * 24.0).reshape(5, 2, 3, 4)
    kind = pa.fixed_shape_tensor(pa.float64(), (2, 3, 4), permutation=permutation)
    storage = pa.FixedSizeListArray.from_arrays(stored.ravel(), 24)
    table = pa.table({"t": pa.ExtensionArray.from_storage(kind, storage)})
    pq.write_table(table, "x.parquet")
    for data in (table, table["t"], "x.parquet"):
        assert_rows(data, [tensor.transpose(permutation).ravel() for tensor in stored])


def test_a_null_among_integer_vectors_is_omitted_in_place_and_in_a_copy(mskm):
    rows = X.astype("i1")
    parquet({"v": pa.array([*rows[:59], None], pa.list_(pa.int8()))})
    mskm("ingest", "x.parquet", "-o", "copy.zarr")
    for path in ("x.parquet", "copy.zarr"):
        assert cost(path, X[:2], nan_policy="omit") == pytest.approx(oracle.cost(rows[:59], X[:2]))
        with pytest.raises(ValueError, match=r"x\.parquet, row 59"):
            cost(path, X[:2])
    assert open_data("copy.zarr", columns="v").n_features == 8


def test_columns_of_vectors_on_their_own():
    series = pd.Series(list(X))
    for data in (series, series.to_numpy(), pl.Series(X), pa.array(list(X)), dask_frame({"v": list(X)})["v"]):
        assert assert_rows(data).feature_names is None
    assert assert_rows(pd.Series(list(X.round().astype(bfloat16))), X.round()).kept_dtype == bfloat16
    for data in (pd.Series(GROUP), pl.Series(GROUP)):
        assert_refused(data, "2-D")


def test_a_vector_that_printing_shortened_is_refused():
    assert_refused(printed_arrays({"id": IDS, "v": list(np.ones((60, 2000)))}), "shortened")


def test_a_model_finds_its_vector_column_again():
    model = fit(open_data(parquet({"a": list(X[::-1]), "b": list(X)}), columns="b"))
    for hold in (jsonl, feather, dask_frame, pa.table, of_lists):
        np.testing.assert_array_equal(model.predict(hold({"b": list(X), "a": list(X + 1)})), model.predict(X))
    with pytest.raises(ValueError, match="4 numbers, where 8"):
        model.predict(jsonl({"b": list(X[:, :4])}))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, duckdb.from_df])
def test_frames_of_other_libraries_are_treated_as_pandas_is(convert):
    frame = pd.DataFrame(X, columns=NAMES).assign(text="a", day=pd.Timestamp(2020, 1, 1))
    assert assert_rows(convert(frame)).left_out == open_data(frame).left_out
    model = fit(convert(frame))
    assert list(model.feature_names_in_) == NAMES
    np.testing.assert_array_equal(model.predict(convert(frame)), model.labels_)
    with pytest.raises(ValueError, match="same order"):
        model.predict(convert(frame[NAMES[::-1]]))
    with pytest.raises(ValueError, match="now missing:\n- c0"):
        model.predict(convert(frame.rename(columns={"c0": "z"})))


class Tensor:
    """Speaks DLPack alone. NumPy exports no bfloat16, so that type is written into the capsule."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **keywords):
        if self.array.dtype != bfloat16:
            return self.array.__dlpack__(**keywords)
        capsule = self.array.view("u2").__dlpack__(**keywords)
        described_by(capsule).code = 4
        return capsule

    def __dlpack_device__(self):
        return 1, 0


@pytest.mark.parametrize("dtype", ["f4", "u2", bfloat16])
def test_tensors_and_bfloat16(dtype):
    rows = X.round().astype(dtype)
    for data in (Tensor(rows), rows, da.from_array(rows, 20), pd.DataFrame({"v": list(rows)})):
        assert assert_rows(data, X.round()).rows.dtype == dtype
        assert cost(data, X[:2]) == pytest.approx(oracle.cost(X.round(), X[:2]))
    assert np.isnan(values(open_data(rows, missing=[2]))).sum() == (X.round() == 2).sum()


@pytest.mark.parametrize("data", [{"a": [1]}, None, iter([[1]]), pl.LazyFrame({"a": [1]}), [[1], [1, 2]], object()])
def test_anything_else_is_a_value_error(data):
    assert_refused(data, "not a table of numbers")
