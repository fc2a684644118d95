"""URLs with a cache or a prefix in front, and the file systems that differ from S3's."""

import os
import uuid

import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from mskm_dask import MultiSwapKMeans, cost, load, open_data
from mskm_dask._store.place import Place, Remote
from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._store.zarr_fsspec import read_only_store
from tests import oracle

X = oracle.blobs(600)


@pytest.mark.parametrize("chain", ["filecache::{}/run", "simplecache::{}/run", "blockcache::{}/run", "dir://run::{}"])
def test_an_output_behind_a_chain_goes_to_its_end(chain):
    root = f"memory:///{uuid.uuid4().hex}"
    place = Place.of(chain.format(root))
    (place / "inner/file").write(b"one")
    assert fsspec.filesystem("memory").cat(f"{root}/run/inner/file") == b"one"
    assert (place / "inner/file").read() == b"one"
    fsspec.filesystem("memory").pipe(f"{root}/run/inner/file", b"two")
    assert (place / "inner/file").read() == b"two"  # as a claim must be, which another writer renews
    assert os.listdir() == []


def test_a_cache_in_front_of_a_local_folder_is_that_folder():
    assert Place.of(f"simplecache::file://{os.path.abspath('run')}") == Place.of("run")
    with pytest.raises(ValueError, match="simplecache::run cannot be opened"):
        Place.of("simplecache::run")


def test_a_run_through_a_cache_lands_on_s3(s3):
    model = MultiSwapKMeans(3, method="none", random_state=0).fit(X)
    options = {"storage_options": {"s3": s3.options}}
    model.save("filecache::s3://bucket/run", report=False, **options)
    assert s3.fs.exists("bucket/run/summary.json")
    assert os.listdir() == []
    np.testing.assert_array_equal(load("filecache::s3://bucket/run", **options).labels_, model.labels_)


def test_zarr_opens_through_any_chain(s3):
    zarr.create_array("s3://bucket/x.zarr", data=X, chunks=(50, 4), shards=(300, 4), storage_options=s3.options)
    caches = [f"{cache}::s3://bucket/x.zarr" for cache in ("simplecache", "filecache", "blockcache")]
    for url in [*caches, "dir://x.zarr::s3://bucket"]:
        data = open_data(url, storage_options={"s3": s3.options})
        assert cost(data, X[:3]) == pytest.approx(oracle.cost(X, X[:3]))


class LikeAdlfs(MemoryFileSystem):
    """As adlfs 2026.8: a copy is only begun, `find` lists a file without details, and no range counts from the end."""

    protocol = "abfs"

    def cp_file(self, path1, path2, **options):
        self.pipe_file(path2, b"")

    def find(self, path, **options):
        return [path] if self.isfile(path) else super().find(path, **options)

    def cat_file(self, path, start=None, end=None, **options):
        assert (start or 0) >= 0
        return super().cat_file(path, start, end, **options)


def test_the_ways_of_adlfs():
    folder = Place(f"/{uuid.uuid4().hex}", "abfs://container", Remote(LikeAdlfs()))
    (folder / "a").write(b"content")
    (folder / "a").copy_to(folder / "b")
    assert (folder / "b").read() == b"content"
    assert (folder / "a").files() == []
    assert folder.files() == ["a", "b"]
    zarr.create_array(f"memory://{folder.path}/x.zarr", data=X, chunks=(50, 4), shards=(300, 4))
    array = zarr.open_array(read_only_store(folder.remote.fs, f"{folder.path}/x.zarr"), mode="r")
    np.testing.assert_array_equal(CheckedZarr(array)[:], X)
