"""The count matrices of 10x Genomics' Cell Ranger. They have a column for each cell, and are read with a row for each.

A folder has matrix.mtx, barcodes.tsv and features.tsv (or genes.tsv), often with the name of a sample before each.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.annotated.naming import with_cells, with_genes
from mskm_dask._read.annotated.nodes import StoredNames, Wrap, is_group, texts
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.finding import beside
from mskm_dask._read.memory.arrays import choose_columns
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse.matrix_market import MatrixMarket
from mskm_dask._read.tables.lines import read_blocks
from mskm_dask._store.csr import PARTS, StoredCsr
from mskm_dask._store.ids import id_values
from mskm_dask._types.source import Source, check_table

_MATRIX = re.compile(r"([^/]*)matrix\.mtx(\.gz)?$")


class NameFiles(NamedTuple):
    barcodes: File | None
    features: File | None


def name_files(matrix: File) -> NameFiles:
    """Those that lie beside a MatrixMarket file."""
    sample = _MATRIX.search(matrix.path)
    if not sample:
        return NameFiles(None, None)
    endings = [".tsv.gz", ".tsv"] if sample[2] else [".tsv", ".tsv.gz"]

    def first_of(*stems: str) -> File | None:
        found = (beside(matrix, f"{sample[1]}{stem}{ending}") for stem in stems for ending in endings)
        return next(filter(None, found), None)

    return NameFiles(barcodes=first_of("barcodes"), features=first_of("features", "genes"))


def _named(matrix: Source, cells: Any, genes: Sequence[str], types: Sequence[str], options: ReadOptions) -> Source:
    """`types` are those of the features, such as Gene Expression and Antibody Capture. `variable` picks one."""
    source = matrix if cells is None else with_cells(matrix, cells, "barcode")
    if genes:
        source = with_genes(source, genes, options, separator="-")  # as scanpy numbers them
    kinds = list(dict.fromkeys(types))
    if options.variable is not None:
        if options.variable not in kinds:
            hint = nearest_hint(options.variable, kinds)
            raise InputError(f"variable: {source.name} has no features of the type {options.variable!r}.{hint}")
        chosen = [j for j, kind in enumerate(types) if kind == options.variable]
        source = choose_columns(source, ReadOptions(columns=chosen))
    elif len(kinds) > 1 and options.columns is None and not options.match:
        notice = (
            f"{source.name}: features of the types {kinds} are used together. {option('variable', kinds[0])} picks one."
        )
        source = dataclasses.replace(source, warnings=(*source.warnings, notice))
    return choose_columns(source, options)


def _lines(file: File | None) -> list[str]:
    blocks = read_blocks(file, ReadOptions(), quotes=False) if file else ()
    return [line for block in blocks for line in block.text.decode().split("\n") if line.strip()]


def _cells_are_columns(matrix: MatrixMarket, files: NameFiles, n_cells: int, n_genes: int) -> bool:
    """Other programs write the same files with cells as rows. The numbers of names tell."""

    def misfits(cells: int, genes: int) -> list[str]:
        counts = [(files.barcodes, n_cells, cells), (files.features, n_genes, genes)]
        return [f"{file.name} has {count:,} lines" for file, count, wanted in counts if file and count != wanted]

    rows, columns = matrix.shape
    if not (wrong := misfits(columns, rows)):
        return True
    if not misfits(rows, columns):
        return False
    raise InputError(
        f"{wrong[0]}, but the Cell Ranger matrix {matrix.name} has {rows:,} genes and {columns:,} cells. One of them "
        f"is damaged, or of another sample. {option('format', 'mtx')} reads the matrix alone, as it is."
    )


def read(file: File, options: ReadOptions) -> Source:
    matrix = MatrixMarket(file, options)
    files = name_files(file)
    barcodes = [line.split("\t")[0].strip() for line in _lines(files.barcodes)]
    features = [line.strip().split("\t") for line in _lines(files.features)]  # the id, the symbol and the type
    transposed = _cells_are_columns(matrix, files, len(barcodes), len(features))
    source = matrix.converted(transposed=transposed)
    genes = [feature[:2][-1] for feature in features]
    types = [feature[2] for feature in features] if all(len(feature) > 2 for feature in features) else []
    return _named(source, id_values(barcodes) if barcodes else None, genes, types, options)


def from_hdf5(root: Any, name: str, options: ReadOptions, wrap: Wrap) -> Source | None:
    """None if the file is not Cell Ranger's. Since version 3 it has the group `matrix`; before, one for each genome."""
    needed = (*PARTS, "shape", "barcodes")
    groups = [key for key in root if is_group(root.get(key)) and all(part in root[key] for part in needed)]
    if not groups:
        return None
    if options.variable in groups:
        group = root[options.variable]
        options = dataclasses.replace(options, variable=None)
    elif len(groups) == 1:
        group = root[groups[0]]
    else:
        raise InputError(f"{name} has the genomes {groups}. Choose one, as in {option('variable', groups[0])}.")
    shape = group["shape"][:].tolist()[::-1]
    if shape[0] == 0:
        raise Empty(f"{name} is empty: it has 0 rows.")
    indptr, indices, data = (wrap(group[key]) for key in PARTS)
    rows = StoredCsr(indptr, indices, data, shape, name)  # genes by cells in CSC are cells by genes in CSR
    genes = texts(group.get("features/name", group.get("gene_names", []))[:])
    types = texts(group.get("features/feature_type", [])[:])
    source = check_table(Source(rows, name, lazy=True))
    return _named(source, StoredNames(wrap(group["barcodes"])), genes, types, options)
