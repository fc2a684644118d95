import builtins
import json
import sys

import pytest

from tests.hashes.cases import CASES, hash_of, record_of


@pytest.fixture(autouse=True)
def _no_builtin_sum_of_floats(monkeypatch):
    """Python 3.12 changed how that rounds."""
    real = sum

    def checked(values, start=0):
        if sys._getframe(1).f_globals.get("__name__", "").startswith("mskm_dask."):
            values = list(values)
            assert float not in map(type, values), "use math.fsum, or NumPy's sum"
        return real(values, start)

    monkeypatch.setattr(builtins, "sum", checked)


@pytest.mark.parametrize(("search", "case"), [(search, case) for search in CASES for case in CASES[search]])
def test_results_are_the_recorded_bits(search, case):
    assert hash_of(search, case) == json.loads(record_of(search).read_text())[case]
