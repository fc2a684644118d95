"""All that `pipelines` may use of the library. It is not public, and changes along with `pipelines`."""

from mskm_dask._algorithms.lloyd import Rule, lloyd
from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._algorithms.track import Track, deadline_after
from mskm_dask._bounded.priced import CheapestIndex
from mskm_dask._checks import MAX_CLUSTERS, Size, enough_rows
from mskm_dask._errors import InputError, check_format_version, nearest_hint
from mskm_dask._fit.approximate import slow_labels_hint
from mskm_dask._fit.choose import compare
from mskm_dask._fit.memory import check_center_memory
from mskm_dask._fit.parameter import Parameter
from mskm_dask._fit.plan import BOUNDED_STAGES, Plan
from mskm_dask._fit.progress import Observer
from mskm_dask._fit.settings import DEFAULTS, MAX_CHOICES, PARAMETERS, Settings
from mskm_dask._fit.stages import Fit
from mskm_dask._kernels.jit import cache_is_cold, say_compiling
from mskm_dask._model.apply import points_for
from mskm_dask._model.indexes import labelling
from mskm_dask._model.publish import Output, write_runs
from mskm_dask._model.warnings import empty_cluster_warning
from mskm_dask._passes.assignment import assign, lazily_placed, nearest_centers
from mskm_dask._passes.draws import earliest, subkey, weight_rate
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.scan import scan
from mskm_dask._read.ingest import cache_root
from mskm_dask._read.opening import open_source, write_row_store
from mskm_dask._read.options import USER_OPTIONS, ReadOptions
from mskm_dask._read.paths import files_to_read
from mskm_dask._read.tables.lines import marked_encoding
from mskm_dask._runtime.scheduler import summon_worker
from mskm_dask._search.choice import local_search, refuse_if_too_large
from mskm_dask._search.options import SearchOptions
from mskm_dask._store import (
    atomic,
    by_cluster,
    checkpoint,
    checksums,
    export,
    label_store,
    outputs,
    row_store,
    run_folder,
)
from mskm_dask._store.label_store import finish_store
from mskm_dask._store.names import portable_name, windows_allows
from mskm_dask._store.place import Place, is_url, redacted
from mskm_dask._types.model import ByRow, Model, SizeBounds, Stage
from mskm_dask._types.names import distinct, position_or_name
from mskm_dask._types.source import RowNames, Source, describe

__all__ = [
    "BOUNDED_STAGES",
    "DEFAULTS",
    "MAX_CHOICES",
    "MAX_CLUSTERS",
    "PARAMETERS",
    "USER_OPTIONS",
    "ByRow",
    "CheapestIndex",
    "Fit",
    "InputError",
    "Model",
    "Observer",
    "Output",
    "Parameter",
    "Place",
    "Plan",
    "Points",
    "ReadOptions",
    "RowNames",
    "Rule",
    "SearchOptions",
    "Settings",
    "Size",
    "SizeBounds",
    "Source",
    "SourcePoints",
    "Stage",
    "Track",
    "assign",
    "atomic",
    "by_cluster",
    "cache_is_cold",
    "cache_root",
    "check_center_memory",
    "check_format_version",
    "checkpoint",
    "checksums",
    "compare",
    "deadline_after",
    "describe",
    "distinct",
    "earliest",
    "empty_cluster_warning",
    "enough_rows",
    "export",
    "files_to_read",
    "finish_store",
    "is_url",
    "kmeans_plusplus",
    "label_store",
    "labelling",
    "lazily_placed",
    "lloyd",
    "local_search",
    "marked_encoding",
    "nearest_centers",
    "nearest_hint",
    "open_source",
    "outputs",
    "points_for",
    "portable_name",
    "position_or_name",
    "redacted",
    "refuse_if_too_large",
    "row_store",
    "run_folder",
    "say_compiling",
    "scan",
    "slow_labels_hint",
    "subkey",
    "summon_worker",
    "weight_rate",
    "windows_allows",
    "write_row_store",
    "write_runs",
]
