import json
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sparse
import zarr
from sklearn.datasets import dump_svmlight_file

from mskm_dask import MultiSwapKMeans, cost, load, open_data
from tests import oracle
from tests.read.common import assert_refused, assert_rows, fit

RNG = np.random.default_rng(0)
X = RNG.integers(1, 9, (60, 90)) * (RNG.random((60, 90)) < 0.05) / 4
X[5], X[0, 0], X[-1, -1] = 0, 1, 2
CSR = scipy.sparse.csr_array(X)
CELLS, GENES = [f"cell-é{i}" for i in range(60)], [f"gene{j}" for j in range(90)]


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr("mskm_dask._read.sparse.triplets.BATCH", 50)
    monkeypatch.setattr("mskm_dask._read.sparse.npz.BATCH", 50)


def untidy(kind):
    """Each entry in two halves and a zero, in reverse order."""
    rows = [CSR[[i]] for i in range(60)]
    indices = np.concatenate([np.tile(row.indices[::-1], 3) for row in rows])
    data = np.concatenate([np.outer([0.5, 0, 0.5], row.data[::-1]).ravel() for row in rows])
    matrix = scipy.sparse.csr_array((data, indices, 3 * CSR.indptr), X.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(kind), matrix.indptr.astype(kind)
    return matrix


OBJECTS = {
    **{layout: lambda layout=layout: CSR.asformat(layout) for layout in ("csc", "coo", "bsr", "lil", "dok")},
    "matrix": lambda: scipy.sparse.csr_matrix(X, dtype="f4"),
    "untidy 32": lambda: untidy("i4"),
    "untidy 64": lambda: untidy("i8"),
    "pydata COO": lambda: sparse.COO.from_scipy_sparse(CSR),
    "pydata GCXS": lambda: sparse.GCXS.from_scipy_sparse(CSR.tocsc()),
    "Dask of SciPy": lambda: da.from_array(X, (25, 40)).map_blocks(scipy.sparse.csc_array),
    "Dask of pydata": lambda: da.from_array(X, (25, 90)).map_blocks(sparse.COO.from_numpy),
    "pandas": lambda: pd.DataFrame(X, columns=GENES).astype(dict.fromkeys(GENES[1:], pd.SparseDtype(float, 0))),
}


def assert_sparse(data, expected=X, **options):
    source = open_data(data, **options)
    assert source.sparse
    centers = expected[:4] + 0.25
    assert cost(source, centers) == pytest.approx(oracle.cost(expected, centers, source.weights and source.weights[:]))
    return source if isinstance(source.rows, da.Array) else assert_rows(source, expected)


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects_stay_sparse(kind):
    assert_sparse(OBJECTS[kind]())
    assert_sparse(OBJECTS[kind](), X[:, [80, *range(70)]], columns=[80, "0:70"])


def test_the_callers_matrix_is_left_as_it_is():
    fit(matrix := untidy("i4"))
    np.testing.assert_array_equal(matrix.indices, untidy("i4").indices)


DAMAGE = {
    "index too large": ("indices", 7, 90, "index of 90"),
    "negative index": ("indices", 7, -1, "index of -1"),
    "falling pointer": ("indptr", 30, 1, r"indptr\[30\]"),
    "pointer past the end": ("indptr", 30, 10**6, r"indptr\[30\]"),
    "late start": ("indptr", 0, 1, r"indptr\[0\]"),
}


def write_anndata(root, matrix=CSR):
    def names(group, key, values):
        if isinstance(group, h5py.Group):
            group.create_dataset(key, data=values, dtype=h5py.string_dtype())
        else:
            group.create_array(key, shape=(len(values),), dtype=str)[:] = values

    root.attrs["encoding-type"] = "anndata"
    for path, layer in (("X", matrix), ("layers/counts", (4 * CSR).astype("i4"))):
        group = root.create_group(path)
        group.attrs.update({"encoding-type": f"{layer.format}_matrix", "shape": list(layer.shape)})
        for key in ("data", "indices", "indptr"):
            group[key] = getattr(layer, key)
    for frame, key, values in (("obs", "barcode", CELLS), ("var", "_index", GENES)):
        (group := root.create_group(frame)).attrs["_index"] = key
        names(group, key, values)


def h5ad(matrix=CSR):
    with h5py.File("x.h5ad", "w") as root:
        write_anndata(root, matrix)
    return "x.h5ad"


def anndata_zarr(matrix=CSR):
    write_anndata(zarr.open_group("x.zarr", mode="w", zarr_format=2), matrix)
    return "x.zarr"


def npz(matrix=CSR, name="x.npz", **options):
    scipy.sparse.save_npz(name, matrix, **options)
    return name


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("give", [lambda matrix: matrix, npz, h5ad, anndata_zarr])
def test_a_damaged_index_is_an_error(give, damage):
    key, at, value, message = DAMAGE[damage]
    getattr(matrix := CSR.copy(), key)[at] = value
    with pytest.raises(ValueError, match=f"damaged sparse matrix.*{message}"):
        fit(give(matrix))


@pytest.mark.parametrize(("layout", "key"), [("coo", "row"), ("csc", "indices"), ("bsr", "indices")])
def test_other_layouts_are_checked_before_they_are_converted(layout, key):
    getattr(matrix := CSR.asformat(layout, copy=True), key)[3] = 10**6
    for data in (matrix, npz(matrix)):
        assert_refused(data, "damaged sparse matrix.*index of 1000000")


@pytest.mark.filterwarnings("ignore:Constructing a DIA")
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "untidy", "pydata"])
def test_npz_files(layout):
    if layout == "pydata":
        sparse.save_npz("x.npz", sparse.COO.from_scipy_sparse(CSR))
    else:
        matrix = untidy("i8") if layout == "untidy" else CSR.tobsr((2, 3)) if layout == "bsr" else CSR.asformat(layout)
        npz(matrix, compressed=layout != "csc")
    assert_sparse("x.npz")


def test_several_files_are_joined():
    np.save("c.npy", X[58:])
    assert_sparse([npz(CSR[:21], "a.npz"), npz(CSR[21:58].tocsc(), "b.npz"), "c.npy"])


@pytest.mark.parametrize("write", [h5ad, anndata_zarr])
def test_anndata_keeps_its_names(write, mskm):
    source = assert_sparse(path := write())
    assert (list(source.feature_names), source.ids[:].tolist(), source.id_name) == (GENES, CELLS, "barcode")
    for variable in ("counts", "layers/counts"):
        assert_sparse(path, 4 * X, variable=variable)
    assert_refused(path, "no 'count'.*counts", variable="count")
    (model := fit(path)).save("run")
    assert oracle.result("run")["ids"].values.tolist() == CELLS
    assert load("run").feature_names_in_.tolist() == GENES
    np.testing.assert_array_equal(model.predict(path), model.labels_)
    mskm("ingest", path, "-o", "rows.zarr")
    assert assert_sparse("rows.zarr").ids[:].tolist() == CELLS


def test_anndata_by_column():
    assert list(assert_sparse(h5ad(CSR.tocsc())).feature_names) == GENES
    assert list(assert_sparse(anndata_zarr(CSR.tocsc())).feature_names) == GENES


SQUARE = X[:, :60]


@pytest.mark.parametrize("layout", [scipy.sparse.coo_array, np.array])
@pytest.mark.parametrize("rows", [X, (4 * X).astype(int), SQUARE + SQUARE.T, SQUARE - SQUARE.T])
def test_matrix_market(rows, layout):
    scipy.io.mmwrite("x.mtx", layout(rows), comment="why")
    assert_sparse("x.mtx", rows)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 3 2\n1 1 1\n3 1 1\n", "line 4: .* outside the matrix"),
        ("2 3 2\n1 0 1\n2 1 1\n", "line 3: .* outside the matrix"),
        ("2 3 2\n1 1 1\n\n2 1.5 1\n", "line 5: expected row, column, value"),
        ("2 3 2\n1 1 1\n", "cut short"),
        ("2 3 1\n1 1 1\n2 2 2\n", "line 4: there are more"),
        ("2 3\n", "line 2: expected the numbers"),
    ],
)
def test_a_bad_matrix_market_file_names_its_line(body, message):
    Path("x.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{body}")
    assert_refused("x.mtx", message)


def test_a_matrix_market_pattern():
    Path("x.mtx").write_text("%%MatrixMarket matrix coordinate pattern general\r\n% why\r\n2 3 2\r\n2 3\r\n1 1")
    assert_rows("x.mtx", [[1, 0, 0], [0, 0, 1]])


def test_libsvm_is_stored_sparse(mskm):
    dump_svmlight_file(X, np.arange(60), "x.svm", zero_based=False)
    assert assert_sparse("x.svm").feature_names[0] == "f1"
    np.testing.assert_array_equal(open_data("x.svm", weight_column="label").weights[:], np.arange(60))
    assert_sparse("x.svm", np.delete(X, 1, axis=1), drop="f2", id_column="label")
    mskm("ingest", "x.svm", "-o", "rows.zarr")
    stored = zarr.open_group("rows.zarr", mode="r+")
    assert (stored["data"].shape, stored.attrs["mskm_store_version"]) == ((CSR.nnz,), 2)
    stored["indices"][3] = 90
    assert_refused("rows.zarr", "damaged sparse matrix.*index of 90")


def test_hashed_libsvm_keeps_its_indices():
    Path("x.svm").write_text("1 5:1 300000:2\n2 5:1\n3 7:3\n")
    Path("new.svm").write_text("1 7:2\n")
    model = fit(open_data("x.svm", weight_column="label"))
    assert model.cluster_centers_[int(model.labels_[0]), [5, 300_000]].tolist() == [1, 2]
    assert model.predict("new.svm").compute().tolist() == [int(model.labels_[2])]


def test_sparse_arff():
    head = "@relation r\n" + "".join(f"@attribute {name} real\n" for name in GENES) + "@attribute kind {a,b}\n@data\n"
    lines = [
        "{" + ",".join([*(f"{j} {x}" for j, x in enumerate(row) if x), "90 b"][: 99 if i % 2 else -1]) + "}"
        for i, row in enumerate(X)
    ]
    Path("x.arff").write_text(head + "\n".join(lines))
    assert assert_sparse("x.arff", id_column="kind").ids[:2].tolist() == ["a", "b"]
    Path("x.arff").write_text(head + "\n".join([*lines, "{3 oops}"]))
    assert_refused("x.arff", "line 154.*gene3")
    Path("x.arff").write_text(head + "\n".join([*lines, "{3 ?}"]))
    with pytest.raises(ValueError, match=r"line 154.*gene3.*missing"):
        fit(open_data("x.arff", drop="kind"))
    Path("x.arff").write_text(head.replace("{a,b}", "string") + "{0 1, 90 $12.50}\n" * 9)
    assert_refused("x.arff", r"line 94.*kind.*\$12\.50")


def test_the_command_line_runs_on_sparse_rows(mskm):
    config = {"data": {"source": npz()}, "n_clusters": [3, 4], "output": "run", "scaling": "standard"}
    Path("run.yaml").write_text(json.dumps(config))
    assert "60 rows" in mskm("cluster", "run.yaml", "--dry-run")
    mskm("cluster", "run.yaml")
    model = load("run/k-4")
    assert isinstance(model, MultiSwapKMeans)
    assert model.inertia_ == pytest.approx(-model.score(X))
    assert Path("run/report.html").stat().st_size
