from pathlib import Path

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mskm_dask import cost, open_data
from tests.read.test_ids import UNSTEADY, assert_labels_meet_their_ids, shuffled


def test_workers_read_a_large_row_group_in_place(client):
    rows = np.random.default_rng(0).random((30_000, 64), "f4")
    pq.write_table(pa.table({"v": pa.FixedSizeListArray.from_arrays(rows.ravel(), 64)}), "x.parquet")
    with dask.config.set(scheduler="threads"):
        expected = cost("x.parquet", rows[:2])
    assert cost("x.parquet", rows[:2]) == expected
    assert not Path("cache").exists()


def test_rows_stay_with_their_ids(client, mskm):
    assert_labels_meet_their_ids(
        open_data(UNSTEADY["merged"]().map_partitions(shuffled), id_column="id", weight_column="w"), mskm
    )
