"""Chunks that are read directly, against zarr's own reading."""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, TransposeCodec

from mskm_dask import cost, open_data
from mskm_dask._runtime import blocks
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._store.zarr_chunks import ChunkReader
from mskm_dask._types.source import Source

LAYOUTS = [
    {},
    {"compressors": None},
    {"compressors": [BloscCodec(), Crc32cCodec()], "serializer": BytesCodec(endian="big")},
    {"compressors": GzipCodec(), "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"shards": (12, 4)},
    {"shards": {"shape": (8, 2), "index_location": "start"}},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "fill_value": None, "filters": [numcodecs.Shuffle(2)], "compressors": numcodecs.Zlib()},
    {"zarr_format": 2, "compressors": numcodecs.Blosc()},
]
LEFT_TO_ZARR = [
    {"filters": [TransposeCodec(order=(1, 0))], "compressors": BloscCodec()},
    {"filters": [TransposeCodec(order=(1, 0))], "shards": (12, 4)},
    {"filters": [TransposeCodec(order=(1, 0))], "shards": {"shape": (8, 2), "index_location": "start"}},
    # zarr adds zstd after it. Its older releases cannot leave out an empty part of such a shard.
    {"serializer": ShardingCodec(chunk_shape=(2, 2)), "config": {"write_empty_chunks": True}},
]
LAYOUTS += LEFT_TO_ZARR
pytestmark = pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed` codec")


def written(store, layout, dtype="f4", **options):
    array = zarr.create_array(store, shape=(30, 5), chunks=(4, 2), dtype=dtype, **{"fill_value": 7} | layout, **options)
    array[4:21] = np.arange(85).reshape(17, 5)  # the other chunks are not stored
    return array


@pytest.mark.parametrize("layout", LAYOUTS, ids=range(len(LAYOUTS)))
def test_any_slice_of_any_layout(layout):
    with tempfile.TemporaryDirectory() as folder:
        arrays = [written(f"{folder}/a", layout), written({}, layout, ">i2", name="inner/a")]
        values = [array[:] for array in arrays]
        assert (ChunkReader.of(arrays[0]) is None) == (layout in LEFT_TO_ZARR)

        @settings(max_examples=8)
        @given(st.slices(30).filter(lambda part: (part.step or 1) > 0), st.integers(0, 4), st.integers(1, 5))
        def check(rows, first, count):
            for array, expected in zip(arrays, values, strict=True):
                for index in (rows, (slice(rows.start, rows.stop), slice(first, first + count))):
                    np.testing.assert_array_equal(CheckedZarr(array)[index], expected[index])

        check()
        np.testing.assert_array_equal(CheckedZarr(arrays[0])[2:], values[0][2:], strict=True)
        np.testing.assert_array_equal(CheckedZarr(arrays[0])[4:8, 2:4], values[0][4:8, 2:4], strict=True)


@pytest.mark.parametrize("layout", [LAYOUTS[0], LAYOUTS[4]], ids=["chunks", "shards"])
def test_s3_takes_one_request_a_chunk_and_a_failure_is_no_fill_value(s3, layout):
    array, requests = written("s3://bucket/a", layout, storage_options=s3.options), []
    np.testing.assert_array_equal(CheckedZarr(array)[:], array[:])
    s3.fault = lambda method, path: requests.append(path)
    CheckedZarr(array)[4:12]
    assert len(requests) <= 6 + 4 * ("shards" in layout)
    s3.fault = lambda method, path: 403
    with pytest.raises(ValueError, match=r"bucket/a.* cannot be read"):
        CheckedZarr(array)[4:12]


def last_file(folder):
    return max(file for file in Path(folder).rglob("*") if file.is_file() and file.name[0].isdigit())


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[:-5],
    "halved": lambda content: content[: len(content) // 2],
}


@pytest.mark.parametrize("layout", LAYOUTS, ids=range(len(LAYOUTS)))
def test_a_damaged_file_is_named_in_any_layout(layout):
    rows = np.random.default_rng(0).random((24, 4), "f4")
    array = zarr.create_array("x.zarr", name="inner", data=rows, chunks=(4, 2), **layout)
    file = last_file("x.zarr")
    key = file.relative_to("x.zarr/inner").as_posix()
    content = file.read_bytes()
    for damage in DAMAGE.values():
        file.write_bytes(damage(content))
        with pytest.raises(ValueError, match=rf"Chunk {key} of .*x\.zarr/inner"):
            CheckedZarr(array)[:]


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc()], ids=["zstd", "blosc"])
@pytest.mark.parametrize("height", [10, 50, 20_000])
def test_a_whole_frame_with_too_few_values_is_refused(codec, height):
    rows = np.random.default_rng(0).random((2 * height, 2), "f4")
    array = zarr.create_array("x.zarr", data=rows, chunks=(height, 2), compressors=codec, zarr_format=2)
    np.testing.assert_array_equal(CheckedZarr(array)[:], rows)
    Path("x.zarr/1.0").write_bytes(codec.encode(rows[: height - 1]))
    with pytest.raises(ValueError, match=r"Chunk 1\.0 of .* is corrupt"):
        CheckedZarr(array)[:]


WAYS_IN = {
    "path": lambda: "x.zarr",
    "array": lambda: zarr.open_array("x.zarr/v"),
    "dask": lambda: da.from_zarr("x.zarr/v", chunks=(12, 4)) * 1,
    "xarray": lambda: xr.open_zarr("x.zarr", consolidated=False, chunks={"row": 12})["v"] + 0,
    "xarray without dask": lambda: xr.open_zarr("x.zarr", consolidated=False, chunks=None)["v"],
    "xarray with chosen rows": lambda: xr.open_zarr("x.zarr", consolidated=False, chunks=None)["v"][[*range(24)][::-1]],
}


@pytest.mark.parametrize("way_in", [name for name in WAYS_IN if "xarray" in name])
def test_xarray_reads_by_itself_if_its_wrappers_are_unknown(way_in, monkeypatch):
    rows = np.arange(96.0).reshape(24, 4)
    zarr.create_array("x.zarr", name="v", data=rows, chunks=(4, 4), dimension_names=("row", "band"))
    monkeypatch.setattr("mskm_dask._types.xarray_private._WRAPPED", ("renamed",))
    monkeypatch.setattr(CheckedZarr, "__getitem__", None)
    assert cost(WAYS_IN[way_in](), np.zeros((1, 4))) == (rows**2).sum()


@pytest.mark.parametrize("way_in", WAYS_IN.values(), ids=WAYS_IN)
def test_an_empty_shard_is_no_zeros_however_it_comes_in(way_in):
    rows = np.arange(96.0).reshape(24, 4)
    layout = {"chunks": (4, 4), "shards": (12, 4), "dimension_names": ("row", "band")}
    zarr.create_array("x.zarr", name="v", data=rows, **layout)
    assert cost(way_in(), np.zeros((1, 4))) == (rows**2).sum()
    Path("x.zarr/v/c/1/0").write_bytes(b"")
    with pytest.raises(ValueError, match=r"Chunk c/1/0 of .*x\.zarr/v is corrupt"):
        cost(way_in(), np.zeros((1, 4)))


def test_an_empty_shard_on_s3(s3):
    array = written("s3://bucket/a", {"shards": (12, 4)}, storage_options=s3.options)
    s3.fs.pipe("bucket/a/c/1/0", b"")
    with pytest.raises(ValueError, match=r"Chunk c/1/0 of .*bucket/a.* is corrupt"):
        CheckedZarr(array)[:]


def test_without_the_event_loop_of_zarr_it_reads_by_itself(monkeypatch):
    array = written({}, {})
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    assert ChunkReader.of(array) is None
    np.testing.assert_array_equal(CheckedZarr(array)[3:22], array[3:22])


def test_chunks_of_varying_size():
    rows = np.arange(40.0).reshape(10, 4)
    zarr.create_array("x.zarr", shape=rows.shape, dtype="f8")
    metadata = json.loads(Path("x.zarr/zarr.json").read_text())
    metadata["chunk_grid"] = {"name": "rectilinear", "configuration": {"kind": "inline", "chunk_shapes": [[3, 7], [4]]}}
    Path("x.zarr/zarr.json").write_text(json.dumps(metadata))
    for number, part in enumerate(np.split(rows, [3])):
        Path(f"x.zarr/c/{number}").mkdir(parents=True)
        Path(f"x.zarr/c/{number}/0").write_bytes(numcodecs.Zstd().encode(part))
    if zarr.__version__.startswith("3.1."):
        with pytest.raises(ValueError, match=r"x\.zarr has chunks of varying size.*zarr 3\.2"):
            open_data("x.zarr")
        return
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.open_array("x.zarr")
        inputs = ["x.zarr", array, as_dask(CheckedZarr(array)) * 1]
    for data in inputs:
        assert cost(data, np.zeros((1, 4))) == (rows**2).sum()
    Path("x.zarr/c/0/0").unlink()
    rows[:3] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(CheckedZarr(array)))[:], rows)


def test_blocks_follow_chunks_of_varying_size(monkeypatch):
    class Varying:
        """As such an array of zarr 3.2."""

        shape, dtype, ndim = (10, 4), np.dtype("f8"), 2
        read_chunk_sizes = ((3, 1, 6), (4,))

        @property
        def chunks(self):
            raise NotImplementedError

    monkeypatch.setattr(blocks, "block_rows", lambda n_rows, row_bytes: 4)
    assert blocks.Blocks(Source(CheckedZarr(Varying())), omit=False).spans == [(0, 3), (3, 10)]


@settings(max_examples=25)
@given(st.integers(3, 9), st.integers(1, 4), st.integers(1, 19), st.integers(0, 8), st.sampled_from(["u1", "f4", "f8"]))
def test_narrow_chunks_of_any_shape(height, width, columns, start, dtype):
    rows = np.arange(1, 1 + 9 * columns).reshape(9, columns).astype(dtype)
    array = zarr.create_array({}, data=rows, chunks=(height, width))
    np.testing.assert_array_equal(CheckedZarr(array)[start:], rows[start:], strict=True)
