import time

import dask
import numpy as np
import pytest

from mskm_dask._passes.points import SourcePoints
from mskm_dask._runtime import blocks
from mskm_dask._types.source import Source
from mskm_dask._types.stacked import SequentialPart, Stacked


class Ones(SequentialPart):
    name, shape, dtype, decoded = "x", (40_000, 4), np.dtype("f4"), 0

    def batches(self):
        for _ in range(400):
            self.decoded += 100
            yield np.ones((100, 4), "f4")


@pytest.mark.parametrize("by_row", [False, True])
def test_a_stream_is_not_read_far_ahead_of_slow_work(monkeypatch, by_row):
    monkeypatch.setattr(blocks, "block_rows", lambda *_: 1000)
    stream, leads = Ones(), []

    def slow(chunk):
        time.sleep(0.003)
        leads.append(stream.decoded - chunk.start)
        return chunk.rows[:, 0]

    with dask.config.set(num_workers=2):
        points = SourcePoints(Source(Stacked([stream], "f4"), lazy=True))
        found = points.by_row("slow", slow, "f4").compute() if by_row else points.total("slow", slow)
    assert found.sum() == stream.decoded == 40_000
    assert max(leads) <= 3000
