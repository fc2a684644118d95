"""Giving a matrix the names of its cells and genes."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from mskm_dask._errors import InputError
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Source


def with_cells(source: Source, cells: Any, id_name: str) -> Source:
    """The source with the names of its cells as ids."""
    if cells.shape != (source.n_rows,):
        raise InputError(f"{source.name} is damaged: it has {source.n_rows:,} cells, and {cells.shape[0]:,} names.")
    return dataclasses.replace(source, ids=cells, id_name=id_name)


def with_genes(source: Source, genes: Sequence[str], options: ReadOptions, *, separator: str = ".") -> Source:
    """The source with the genes as the names of its features. A repeated name gets a number after `separator`."""
    if len(genes) != source.n_features:
        raise InputError(f"{source.name} is damaged: it has {source.n_features:,} genes, and {len(genes):,} names.")
    names = tuple(distinct(genes, separator))
    fitted = set(options.match or ())
    if not fitted.issubset(names) and all(name == str(j) for j, name in enumerate(names)):
        return source  # AnnData numbers the genes that have no names, so they match by position
    warnings = list(source.warnings)
    repeated = [gene for gene, count in Counter(genes).items() if count > 1 and gene in fitted]
    if repeated and tuple(options.match or ()) != names:
        warnings.append(
            f"{source.name}: several genes are named {repeated[0]!r}, and are matched to the model's in their order. "
            "Give them names of their own, such as Ensembl ids."
        )
    return dataclasses.replace(source, feature_names=names, warnings=tuple(warnings))
