import contextlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import zarr

from mskm_dask import MultiSwapKMeans, load, open_data
from mskm_dask._store.checkpoint import Checkpoint
from tests import oracle

X = oracle.blobs(60)


@pytest.fixture
def model():
    fitted = MultiSwapKMeans(3, scaling="standard", random_state=0).fit(open_data(X, id_column=0))
    fitted.save("run", report=False)
    return fitted


def everything(folder):
    loaded = load(folder)
    arrays = (
        loaded.cluster_centers_,
        loaded.labels_,
        loaded.distances_,
        loaded._row_names.ids,
        loaded._model.cluster_costs,
    )
    return [np.asarray(array).tolist() for array in arrays], loaded.inertia_, loaded.get_params()


@contextlib.contextmanager
def flipped(file, rng):
    whole = file.read_bytes()
    damaged = bytearray(whole)
    damaged[rng.integers(len(whole))] ^= 1 << rng.integers(8)
    file.write_bytes(damaged)
    yield
    file.write_bytes(whole)


def test_a_flipped_bit_in_a_run_is_an_error(model):
    rng, root = np.random.default_rng(0), Path("run/result.zarr")
    chunks = [path for path in root.glob("*/c/**/*") if path.is_file()]
    assert len(chunks) == 16
    for file in [*chunks, root / "zarr.json", root / "labels/zarr.json", *[Path("run/summary.json")] * 20]:
        with flipped(file, rng), pytest.raises(ValueError, match=r"checksum|not a run folder|format version"):
            everything("run")
    assert everything("run")[1] == model.inertia_


def test_other_readers_notice_a_flipped_bit_too(model):
    for name, chunk in (("labels", "c/0"), ("centers", "c/0/0")):
        with flipped(Path("run/result.zarr", name, chunk), np.random.default_rng(0)):
            array = zarr.open_array(f"run/result.zarr/{name}", mode="r")
            with pytest.raises(ValueError, match="checksum"):
                array[:]


def test_a_lost_chunk_is_an_error_and_other_line_ends_are_none(model):
    expected = everything("run")
    Path("run/summary.json").write_text(json.dumps(oracle.summary("run"), indent=4), newline="\r\n")
    assert everything("run") == expected
    Path("run/result.zarr/cluster_costs/c/0").unlink()
    with pytest.raises(ValueError, match="cluster_costs/c/0 is gone"):
        load("run")


def test_labels_of_a_replaced_run_are_not_taken_for_the_loaded_ones(mskm):
    np.save("x.npy", X)
    MultiSwapKMeans(3, random_state=0).fit("x.npy").save("run", report=False)
    loaded = load("run")
    loaded.save("copy", report=False)
    shutil.rmtree("run")
    MultiSwapKMeans(4, random_state=0).fit("x.npy").save("run", report=False)
    with pytest.raises(ValueError, match="replaced since it was opened"):
        loaded.labels_.compute()


def test_a_flipped_bit_in_a_checkpoint_never_gives_other_values(tmp_path):
    checkpoint, rng, refused = Checkpoint(tmp_path, "a"), np.random.default_rng(0), 0
    checkpoint.save({"starts": [1.5]}, {"centers_0": X[:3], "means_0": X[3:6]})
    for _ in range(400):
        with flipped(checkpoint.file.local, rng), warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            if found := checkpoint.load():
                assert found[0]["starts"] == [1.5]
                np.testing.assert_array_equal(np.concatenate(list(found[1].values())), X[:6])
            else:
                refused += "damaged" in str(seen[-1].message)
    assert refused > 250
