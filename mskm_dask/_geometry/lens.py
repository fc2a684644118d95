"""The former home of `_passes.tiles`, until its last importers have moved."""

from mskm_dask._passes.tiles import Frame, tile_spans, zoom_for
from mskm_dask._types.scaling import Scaling as Lens

__all__ = ["Frame", "Lens", "tile_spans", "zoom_for"]
