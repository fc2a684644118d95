"""Chunks that are read directly, against zarr's own reading."""

import tempfile

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._store.zarr_chunks import ChunkReader

LAYOUTS = [
    {},
    {"compressors": None},
    {"compressors": [BloscCodec(), Crc32cCodec()], "serializer": BytesCodec(endian="big")},
    {"compressors": GzipCodec(), "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"shards": (12, 4)},
    {"shards": {"shape": (8, 2), "index_location": "start"}},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "fill_value": None, "filters": [numcodecs.Shuffle(2)], "compressors": numcodecs.Zlib()},
    {"filters": [TransposeCodec(order=(1, 0))]},
]


def written(store, layout, dtype="f4", **options):
    array = zarr.create_array(store, shape=(30, 5), chunks=(4, 2), dtype=dtype, **{"fill_value": 7} | layout, **options)
    array[4:21] = np.arange(85).reshape(17, 5)  # the other chunks are not stored
    return array


@pytest.mark.parametrize("layout", LAYOUTS, ids=range(len(LAYOUTS)))
def test_any_slice_of_any_layout(layout):
    with tempfile.TemporaryDirectory() as folder:
        arrays = [written(f"{folder}/a", layout), written({}, layout, ">i2", name="inner/a")]
        values = [array[:] for array in arrays]
        assert (ChunkReader.of(arrays[0]) is None) == (layout is LAYOUTS[-1])

        @settings(max_examples=15)
        @given(st.slices(30).filter(lambda part: (part.step or 1) > 0), st.integers(0, 4), st.integers(1, 5))
        def check(rows, first, count):
            for array, expected in zip(arrays, values, strict=True):
                for index in (rows, (slice(rows.start, rows.stop), slice(first, first + count))):
                    np.testing.assert_array_equal(CheckedZarr(array)[index], expected[index])

        check()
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
