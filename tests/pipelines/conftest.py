import pandas as pd
import pytest

from tests import oracle


@pytest.fixture
def table(_own_folders):
    """x.csv, with an id, three features, a weight and a category."""
    frame = pd.DataFrame(oracle.blobs(60, 3), columns=["a", "b, c", "d"])
    frame.insert(0, "id", range(60))
    frame = frame.assign(w=[1.0, 3.0] * 30, plan=["x", "y", "z"] * 20)
    frame.to_csv("x.csv", index=False)
    return frame
