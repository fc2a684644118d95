"""AnnData, as its own library writes it, and the output of Cell Ranger."""

import gzip
import io
import pickle
import shutil
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

from mskm_dask import open_data
from tests.read.common import X, assert_refused, assert_rows, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(zarr|onsolidated|unique)")
CELLS = [f"AAAC{i}-é" for i in range(60)]
GENES = [f"GENE{j}" for j in range(8)]
LAYOUTS = {"dense": np.array, "csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_matrix}
BIG = 2**62 + 1


def annotated(layout=np.array):
    obs = pd.DataFrame({"key": pd.array([None, *range(BIG, BIG + 59)], "Int64"), "w": np.arange(60.0)}, index=CELLS)
    data = anndata.AnnData(layout(X), obs=obs, var=pd.DataFrame(index=GENES), layers={"counts": layout(4 * X)})
    data.obsm["X_pca"] = layout(X[:, :3])
    data.obsm["scores"] = pd.DataFrame({"s": X[:, 0], "kind": pd.Categorical(["a"] * 60), "t": X[:, 1]}, index=CELLS)
    data.raw = anndata.AnnData(layout(X[:, :5] + 1), var=pd.DataFrame(index=list("abcde")))
    return data


def as_h5ad(data, name="x"):
    data.write_h5ad(f"{name}.h5ad", compression="gzip")
    return f"{name}.h5ad"


def as_zarr(data, name="x"):
    data.write_zarr(f"{name}.zarr")
    return f"{name}.zarr"


HOLDERS = {
    "object": lambda data, name="x": data,
    "h5ad": as_h5ad,
    "zarr": as_zarr,
    "backed": lambda data, name="x": anndata.read_h5ad(as_h5ad(data, name), backed="r"),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_every_matrix_keeps_its_names(hold, layout):
    data = hold(annotated(layout))
    matrices = {
        None: (X, GENES),
        "counts": (4 * X, GENES),
        "raw": (X[:, :5] + 1, list("abcde")),
        "obsm/X_pca": (X[:, :3], []),
        "scores": (X[:, :2], ["s", "t"]),
    }
    for variable, (rows, genes) in matrices.items():
        source = assert_rows(data, rows, variable=variable)
        assert list(source.feature_names or ()) == genes
        assert source.ids[:].tolist() == CELLS
    source = assert_rows(data, X[:, [5, 1]], columns=["GENE5", "GENE1"], id_column="key", weight_column="w")
    assert_rows(pickle.loads(pickle.dumps(open_data(data))))  # as on its way to a worker
    assert source.ids[:2].tolist() == ["", str(BIG)]
    assert source.weights[:3].tolist() == [0, 1, 2]
    assert_refused(data, "Did you mean 'X_pca'", variable="X_PCA")


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_matrix])
def test_genes_are_matched_by_name(layout):
    data = annotated(layout)
    model = fit(data)
    assert isinstance(model.labels_, np.ndarray)
    for other in (data[:, ::-1], as_h5ad(data[:, ::-1].copy()), as_zarr(data[:, ::-1].copy()), anndata.AnnData(X)):
        np.testing.assert_array_equal(model.predict(other), model.labels_)
    with pytest.raises(ValueError, match=r"lacks.*GENE0"):
        model.predict(data[:, 1:])
    assert_rows([as_h5ad(data, "first"), "x.h5ad"], np.vstack([X, X]))


def test_cells_are_exported_beside_their_labels(mskm):
    mskm("cluster", as_h5ad(annotated()), "-k", 3, "-o", "run", "--export", "csv", "--variable", "X_pca", "--no-report")
    assert pd.read_csv("run/labels.csv")["obs_names"].tolist() == CELLS


def test_a_changed_matrix_in_zarr_is_converted_again():
    path = as_zarr(anndata.AnnData(scipy.sparse.csc_matrix(X)))
    assert_rows(path)
    zarr.open_array(f"{path}/X/data", mode="r+")[:] *= 2
    assert_rows(path, 2 * X)


COUNTS = (4 * X).astype(int)
SYMBOLS = ["A", "B", "A", *GENES[3:]]
UNIQUE = ("A", "B", "A-1", *GENES[3:])
TYPES = ["Gene Expression"] * 6 + ["Antibody Capture"] * 2


def write_mtx(prefix, matrix=COUNTS.T, *, version=3):
    scipy.io.mmwrite(text := io.BytesIO(), scipy.sparse.coo_matrix(matrix))
    features = [f"ENSG{j}\t{gene}" + f"\t{TYPES[j]}" * (version == 3) for j, gene in enumerate(SYMBOLS)]
    files = {
        "matrix.mtx": text.getvalue(),
        "barcodes.tsv": "\n".join(CELLS).encode(),
        "features.tsv" if version == 3 else "genes.tsv": "\n".join(features).encode(),
    }
    for name, content in files.items():
        path = Path(f"{prefix}{name}" + ".gz" * (version == 3))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(content) if version == 3 else content)


def write_h5(path, group):
    matrix = scipy.sparse.csc_matrix(COUNTS.T)
    names = {"features/name": SYMBOLS, "features/feature_type": TYPES} if group == "matrix" else {"gene_names": SYMBOLS}
    with h5py.File(path, "a") as root:
        for key in ("data", "indices", "indptr", "shape"):
            root[f"{group}/{key}"] = getattr(matrix, key)
        for key, values in (names | {"barcodes": CELLS}).items():
            root[f"{group}/{key}"] = np.char.encode(values)


def test_cell_ranger_has_cells_as_rows():
    write_mtx("v3/")
    write_mtx("v2/", version=2)
    write_mtx("turned/", COUNTS)
    write_h5("v3.h5", "matrix")
    write_h5("v2.h5", "GRCh38")
    shutil.make_archive("packed", "zip", "v3")
    for path in ("v3", "v3/*", "v3/matrix.mtx.gz", "v2", "turned", "packed.zip", "v3.h5", "v2.h5"):
        source = assert_rows(path, COUNTS)
        assert source.feature_names == UNIQUE
        assert source.ids[:].tolist() == CELLS
    assert_rows("v3/matrix.mtx.gz", COUNTS.T, format="mtx")
    for path in ("v3", "v3.h5"):
        assert "Antibody Capture" in open_data(path).warnings[0]
        assert_rows(path, COUNTS[:, :6], variable="Gene Expression")
    write_h5("v2.h5", "mm10")
    assert_refused("v2.h5", "`variable='GRCh38'`")
    assert_rows("v2.h5", COUNTS, variable="mm10")


def test_samples_in_one_folder_and_a_matrix_alone():
    write_mtx("geo/GSM1_")
    write_mtx("geo/GSM2_", 2 * COUNTS.T)
    assert_rows("geo", np.vstack([COUNTS, 2 * COUNTS]))
    Path("x.mtx").write_text(
        '%%MatrixMarket matrix coordinate integer general\n%metadata_json: {"software_version": "cellranger-7"}\n'
        "3 2 1\n3 1 7\n"
    )
    assert_rows("x.mtx", [[0, 0, 7], [0, 0, 0]])


def test_what_would_give_cells_wrong_names_or_twice_is_refused():
    write_mtx("outs/filtered_feature_bc_matrix/")
    write_mtx("outs/raw_feature_bc_matrix/", version=2)
    assert_refused("outs", "such as .*outs/filtered_feature_bc_matrix")
    Path("outs/raw_feature_bc_matrix/barcodes.tsv").write_text("a\nb\n")
    assert_refused("outs/raw_feature_bc_matrix", r"barcodes\.tsv has 2 lines")
