"""The kernels give the same bits on every processor."""

import hashlib
import platform
import sys

import numpy as np
import pytest

from mskm_dask import MultiSwapKMeans, local_search
from mskm_dask._algorithms.approximate import with_width
from mskm_dask._kernels.simd import FEATURES
from mskm_dask._passes.index import exact_index
from mskm_dask._passes.nearby import Nearby
from mskm_dask._passes.points import Points
from mskm_dask._passes.tiles import floats
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._search.dense.anneal import anneal
from mskm_dask._types.scaling import Scaling
from tests import oracle
from tests.kernels.test_kernels import assert_exact
from tests.kernels.test_screen import assert_screened_exactly, screened

pytestmark = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 targets")

# Any processor can run the shapes of AVX-512, in LLVM's portable operations.
AS_AVX512 = """
from mskm_dask._kernels import simd
simd.TILE32, simd.TILE64 = 64, 32
from mskm_dask._kernels import byte_panels, panels  # only now: they import `tiles`, which copies those sizes
panels.ROWS, panels._REGISTER, panels._INSTRUCTION = 12, 16, None
byte_panels._REGISTER, byte_panels._INSTRUCTION = 16, None
"""
ASSEMBLY = """
import numba
from mskm_dask._kernels.byte_panels import score
signatures = [(kind[::1], numba.int32[::1], numba.float32[::1]) for kind in (numba.int32, numba.uint32)]
compiled = numba.njit(signatures)(lambda rows, picks, out: score(rows, len(rows), picks, 0, rows, 1, out))
print(*compiled.inspect_asm().values())
"""


def digest():
    rng = np.random.default_rng(0)
    X, centers = (rng.integers(-99, 99, (n, 40)).astype("f4") for n in (333, 700))
    assert assert_screened_exactly(X, centers.astype(float)) == 1
    halves = np.arange(0x7C00, dtype="u2").view("f2")[:, None] * np.float16([1, -1])
    np.testing.assert_array_equal(floats(halves), halves.astype("f4"))
    found = hashlib.sha256()
    for row_cost in (1e5, 1e3):  # in 8 bits, and in 16
        nearby = Nearby(centers, row_cost, np.arange(700) // 20)
        nearby.probes = 25
        shortlists = nearby.panels.shortlists(nearby.precision.rows(X), nearby.probes, 4)
        assert 0.5 < (shortlists.centers[:, 0] == screened(X, centers.astype(float))).mean() < 1
        found.update(shortlists.centers.tobytes())
    return found.hexdigest()


def with_narrow_rows():
    X = oracle.blobs(333, 11).astype("f4")
    assert_exact(X, X[:7])
    found = [MultiSwapKMeans(9, method=m, random_state=0).fit(X).cluster_centers_ for m in ("greedy", "lookahead")]
    for method in ("greedy", "exhaustive", "approx-centers"):  # their costs are sums over rows, from wide vectors
        found.append(local_search(X, X[:4], method=method, n_steps=4, max_candidates=64, random_state=0).history)
    points = Points.of_rows(X, np.ones(333), Scaling.identity(11))
    found.append(anneal(points, X[:9].astype(float), 3000, np.inf, 0))
    rng = np.random.default_rng(0)
    rows, centers = (rng.random((n, 20)).astype("f4") for n in (333, 1100))
    exact = exact_index(centers)
    indexes = ((exact, 3), (exact, 17), (with_width(exact, 1.5), 3))
    found += [index.cheapest(Chunk(rows), m).labels for index, m in indexes]
    return digest() + hashlib.sha256(b"".join(part.tobytes() for part in found)).hexdigest()


OTHER = ("", "haswell", "+avx,+avx2,+fma") if "avx512bw" in FEATURES else (AS_AVX512, None, None)
CASES = {"SSE2": (digest, "", "generic", ""), "AVX2 and AVX-512": (with_narrow_rows, *OTHER)}


@pytest.mark.parametrize(("function", "prelude", "cpu", "features"), CASES.values(), ids=CASES)
def test_other_processors_agree(spawn, tmp_path, function, prelude, cpu, features):
    """With AVX-512 the other is AVX2, and the other way round."""
    env = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features} if cpu else {"NUMBA_CACHE_DIR": str(tmp_path)}
    process = spawn("-c", f"{prelude}\nfrom {__name__} import *; print({function.__name__}())", env=env)
    output = process.communicate()[0]
    assert output.splitlines()[-1] == function(), output


@pytest.mark.skipif(sys.platform != "linux", reason="reads the assembly of one platform")
@pytest.mark.parametrize(("more", "instruction"), [("", "vpmaddwd"), (",+avx512vnni", "vpdpwssd")])
def test_avx512_multiplies_whole_registers(spawn, more, instruction):
    env = {"NUMBA_CPU_NAME": "znver4" if more else "skylake-avx512", "NUMBA_CPU_FEATURES": f"+avx512f,+avx512bw{more}"}
    lines = spawn("-c", ASSEMBLY, env=env).communicate()[0].splitlines()
    assert sum(instruction in line and "zmm" in line for line in lines) >= 12
    assert sum("vpmaddubsw" in line and "zmm" in line for line in lines) >= 12
