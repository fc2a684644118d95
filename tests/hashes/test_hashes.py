import json

import pytest

from tests.hashes.cases import CASES, hash_of, record_of


@pytest.mark.parametrize(("search", "case"), [(search, case) for search in CASES for case in CASES[search]])
def test_results_are_the_recorded_bits(search, case):
    assert hash_of(search, case) == json.loads(record_of(search).read_text())[case]
