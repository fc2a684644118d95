"""A damaged file gives its true rows, or an error that names it."""

import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
import xarray as xr

from mskm_dask import open_data
from mskm_dask._errors import InputError
from tests.read.common import NAMES, values

X = np.random.default_rng(0).integers(1, 999, (300, 8)).astype("f4")
FRAME = pd.DataFrame(X, columns=NAMES)
CSV = FRAME.to_csv(index=False).encode()


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("x.csv", CSV)


def arrow_stream(file):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)


def compressed_hdf5(file, *, anndata=False):
    with h5py.File(file, "w") as root:
        root.create_dataset("X", data=X, compression="gzip", fletcher32=True)
        root.attrs["encoding-type"] = "anndata" if anndata else "other"


WITH_CHECKSUMS = {
    "x.csv.gz": lambda file: file.write(gzip.compress(CSV)),
    "x.csv.xz": lambda file: file.write(lzma.compress(CSV)),
    "x.zip": zipped,
    "x.npz": lambda file: np.savez(file, X=X),
    "compressed.npz": lambda file: np.savez_compressed(file, X=X),
    "sparse.npz": lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(X), compressed=False),
    "x.parquet": lambda file: pq.write_table(pa.table({"v": list(X)}), file, write_page_checksum=True),
    "x.xlsx": lambda file: FRAME.to_excel(file, index=False),
    "x.h5": compressed_hdf5,
    "x.h5ad": lambda file: compressed_hdf5(file, anndata=True),
}
WRITERS = WITH_CHECKSUMS | {
    "x.csv.zst": lambda file: file.write(pa.compress(CSV, "zstd", asbytes=True)),
    "x.npy": lambda file: np.save(file, X),
    "x.feather": FRAME.to_feather,
    "x.arrow": arrow_stream,
    "x.safetensors": lambda file: file.write(safetensors.numpy.save({"X": X})),
    "x.fbin": lambda file: file.write(np.array(X.shape, "<u4").tobytes() + X.tobytes()),
    "x.nc": lambda file: file.write(xr.DataArray(X, name="v").to_netcdf(engine="scipy")),
    "x.mtx": lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(X)),
    "x.jsonl": lambda file: file.write("\n".join(map(json.dumps, X.tolist())).encode()),
}


def content_of(name):
    WRITERS[name](file := io.BytesIO())
    return file.getvalue()


def outcome(name, content):
    """The rows, or the message of the refusal."""
    Path(name).write_bytes(content)
    try:
        return values(open_data(name)).tolist()
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_named(name):
    content = content_of(name)
    for length in (0, 7, len(content) // 2 + 5, len(content) - 13):
        assert name in outcome(name, content[:length]), length


@pytest.mark.parametrize("name", WITH_CHECKSUMS)
def test_changed_bytes_are_noticed_where_the_format_has_checksums(name):
    content = content_of(name)
    refusals = 0
    for at in range(len(content) // 6, len(content), len(content) // 6):
        changed = bytearray(content)
        changed[at] ^= 1
        found = outcome(name, changed)
        refusals += name in found
        assert name in found or found == X.tolist(), at
    assert refusals


def test_a_shape_that_leaves_rows_out_is_named():
    assert "x.npy is damaged" in outcome("x.npy", content_of("x.npy").replace(b"(300,", b"(200,"))
