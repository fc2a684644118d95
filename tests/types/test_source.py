import numpy as np
import pytest
from ml_dtypes import bfloat16

from mskm_dask._types.source import Source, check_table


@pytest.mark.parametrize(
    ("own", "kept", "kernel", "result"),
    [
        (bfloat16, bfloat16, "f4", "f4"),
        (">f2", "f2", "f4", "f4"),
        ("i1", "i1", "f4", "f8"),
        ("u1", "u1", "f4", "f8"),
        ("i2", "f4", "f4", "f8"),
        ("?", "f4", "f4", "f8"),
        ("i4", "f8", "f8", "f8"),
    ],
)
def test_narrow_rows_are_kept_at_their_width(own, kept, kernel, result):
    source = check_table(Source(np.ones((2, 3), own)))
    assert (source.kept_dtype, source.dtype, source.result_dtype) == (kept, kernel, result)
