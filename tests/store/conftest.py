import pytest

from benchmarks import s3 as loopback


@pytest.fixture
def s3(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with loopback.serve() as server:
        yield server
