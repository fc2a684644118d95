"""Arrays of zarr and HDF5, which are stored in chunks: finding them behind wrappers, and their chunks."""

from collections.abc import Iterator
from typing import Any

from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.dask_private import input_arrays


def stored_arrays(rows: Any) -> Iterator[Any]:
    """Yield the stored arrays behind Dask's, xarray's and our own wrappers."""
    if is_dask(rows):
        for array in input_arrays(rows):
            yield from stored_arrays(array)
    elif type(rows).__module__.startswith("xarray.backends") and hasattr(rows, "get_array"):
        yield from stored_arrays(rows.get_array())
    elif hasattr(type(rows), "compressors") or hasattr(type(rows), "compression"):
        yield rows
    elif getattr(rows, "array", None) is not None:
        yield from stored_arrays(rows.array)


def chunks_of(array: Any) -> Any:
    """Return the shape of a chunk; or, if chunks vary, their lengths along each axis, as Dask has them; or None."""
    try:
        return array.chunks
    except NotImplementedError:  # how zarr says that they vary
        return getattr(array, "read_chunk_sizes", None)


def largest_chunk(array: Any) -> tuple[int, ...] | None:
    """Return the shape of the largest chunk, or None if there are no chunks."""
    chunks = chunks_of(array)
    if not chunks:
        return None
    return tuple(max(sizes, default=0) if isinstance(sizes, tuple) else sizes for sizes in chunks)
