"""The `Dataset` objects of Hugging Face, through their public interface, so that selections and shuffles count."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.memory.frames import from_frame
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.in_place import Grouped, read_in_place
from mskm_dask._types.source import Source

_GROUP_ROWS = 2**14


@dataclass(frozen=True)
class _Decoder:
    """A data set that lies on disk pickles as the paths of its files."""

    dataset: Any  # which gives Arrow tables
    name = "X"

    def batches(self, groups: range, names: list[str], rows: int) -> Iterator[Any]:
        stop = min(groups.stop * _GROUP_ROWS, len(self.dataset))
        for start in range(groups.start * _GROUP_ROWS, stop, rows):
            table = self.dataset[start : min(start + rows, stop)]
            yield from table.select(names).combine_chunks().to_batches()


class _OnDisk(Grouped):
    def __init__(self, dataset: Any, options: ReadOptions) -> None:
        sizes = [min(_GROUP_ROWS, len(dataset) - start) for start in range(0, len(dataset), _GROUP_ROWS)]
        super().__init__(_Decoder(dataset), dataset[:1].schema, sizes, options)

    def lacks_nulls(self, column: int) -> bool:
        return False


def _split(splits: Any, wanted: str | None) -> Any:
    """One of the data sets of a `DatasetDict`."""
    names = [str(name) for name in splits]
    if wanted is None and len(names) != 1:
        example = option("variable", names[0] if names else "train")
        raise InputError(f"X has the splits {names}. Pass one of them, or choose it with {example}.")
    if wanted is not None and wanted not in names:
        raise InputError(f"variable: X has no split {wanted!r}.{nearest_hint(wanted, names)}")
    return splits[wanted or names[0]]


def from_hugging_face(data: Any, options: ReadOptions) -> Source:
    """Rows on disk are read in place. Labels come back in memory all the same, to be added as a column."""
    if isinstance(data, dict):
        data = _split(data, options.variable)
    if hasattr(data, "column_name"):  # one column of a data set
        if not hasattr(data.source, "cache_files"):
            return from_frame(pa.array(list(data)), options)
        data = data.source.with_format(data.source.format["type"], [data.column_name])
    if not hasattr(data, "cache_files"):
        raise InputError(
            f"X is a {type(data).__name__}, which can be read only once. Write it with to_parquet and pass the file, "
            "or give its batches to partial_fit."
        )
    if data.format["type"] == "custom":
        raise InputError("X has a transform, which its stored rows lack. Apply it with map, or call reset_format.")
    shown = None if data.format["output_all_columns"] else data.format["columns"]
    if shown is not None and options.columns is None:
        asked = [name for name in (options.id_column, options.weight_column) if name in data.column_names]
        data = data.with_format(None).select_columns(list(dict.fromkeys([*shown, *asked])))
    dataset = data.with_format("arrow")
    if not (dataset.cache_files and len(dataset)):
        return from_frame(dataset[:], options, any_order=True)
    return dataclasses.replace(read_in_place([_OnDisk(dataset, options)], "X", options), lazy=False)
