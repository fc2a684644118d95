"""Folders as `save_to_disk` writes them, and a stand-in for `Dataset`, whose library is too heavy to test with."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tests.read.common import IDS, X, assert_refused, assert_rows, fit

TABLE = pa.table({"id": IDS, "embedding": list(X)})


def write_stream(path, table):
    with pa.OSFile(path, "wb") as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)


def test_a_saved_folder_has_the_shards_that_it_lists():
    Path("set/train").mkdir(parents=True)
    shards = {"data-00000-of-00002.arrow": TABLE[:25], "data-00001-of-00002.arrow": TABLE[25:]}
    strays = dict.fromkeys(["cache-0123456789abcdef.arrow", "data-00000-of-00001.arrow", "mine.arrow"], TABLE)
    for name, table in (shards | strays).items():
        write_stream(f"set/train/{name}", table)
    state = Path("set/train/state.json")
    state.write_text(json.dumps({"_data_files": [{"filename": name} for name in shards]}))
    for data in ("set", "set/train", "set/*/*.arrow", sorted(Path("set/train").iterdir()), "set/train/mine.arrow"):
        assert_rows(data)
    last = Path("set/train/data-00001-of-00002.arrow")
    last.write_bytes(b"")
    for data in ("set", "set/*/*.arrow"):
        assert_refused(data, r"00001-of-00002\.arrow is .*0 bytes")
    last.unlink()
    assert_refused("set", r"00001-of-00002\.arrow is missing")
    state.write_text(state.read_text()[:-5])
    assert_refused("set", r"state\.json.*damaged")


@dataclasses.dataclass
class Dataset:
    """Its rows are `order` of a table, as after a shuffle."""

    order: np.ndarray
    cache_files: list
    kind: str | None = None

    @property
    def format(self):
        return {"type": self.kind, "columns": TABLE.column_names, "output_all_columns": True}

    def with_format(self, kind):
        return dataclasses.replace(self, kind=kind)

    def __len__(self):
        return len(self.order)

    def __getitem__(self, span):
        assert self.kind == "arrow"
        return TABLE.take(self.order[span])


@pytest.mark.parametrize("cache_files", [[], [{"filename": "data.arrow"}]], ids=["in memory", "on disk"])
@pytest.mark.filterwarnings("ignore:.*(left out|vector column)")
def test_a_dataset_gives_the_rows_that_it_shows(cache_files, monkeypatch):
    monkeypatch.setattr("mskm_dask._read.memory.hugging_face._GROUP_ROWS", 16)
    monkeypatch.setattr("mskm_dask._read.tables.in_place._PART_VALUES", 1)
    monkeypatch.setattr(Dataset, "__module__", "datasets.arrow_dataset")
    order = np.random.default_rng(0).permutation(60)[:50]
    source = assert_rows(Dataset(order, cache_files), X[order], id_column="id")
    assert source.ids[:].tolist() == [IDS[i] for i in order]
    assert isinstance(fit(source).labels_, np.ndarray)
    assert_refused(Dataset(order, cache_files, "custom"), "transform")
