"""`mskm export`: the labels and centres of a run, as tables."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from mskm_dask._api import ByRow, InputError, Place, by_cluster, export, outputs, redacted, run_folder
from pipelines import overlap, shell, targets
from pipelines.terminal import say


def _check_arguments(arguments: Namespace) -> None:
    if not (arguments.labels or arguments.centers):
        raise InputError("Name a file to write: add --labels labels.csv or --centers centers.csv, or both.")
    if arguments.by_cluster and not arguments.labels:
        raise InputError("--by-cluster needs an output for the rows: add -o clusters")
    if arguments.distances and not arguments.labels:
        raise InputError("--distances needs an output for the rows: add -o labels.csv")
    is_parquet = targets.ending(arguments.labels or "") == ".parquet"
    if arguments.by_cluster and targets.looks_like_a_file(arguments.labels) and not is_parquet:
        raise InputError(
            f"{redacted(arguments.labels)} names a file, and --by-cluster writes a folder of Parquet. "
            f"Use {shell.join('-o', targets.with_ending(arguments.labels, ''))}"
        )


def _check_apart(labels: Place, centers: Place) -> None:
    """Letter case is ignored, as on the disks of Windows and macOS."""
    first, second = (str(output).casefold().replace("\\", "/") + "/" for output in (labels, centers))
    if second.startswith(first):
        raise InputError(f"The centres, {centers}, would replace the labels or lie among them. Choose another name.")


def _check_by_cluster(output: Place, overwrite: bool) -> None:
    if output.is_file():
        raise InputError(f"{output} names a file, and --by-cluster writes a folder of Parquet. Choose another output.")
    if not outputs.content(output):
        return
    if not by_cluster.is_own(output):
        raise InputError(f"{output} exists. It is not an export, so it stays.")
    if not overwrite:
        raise InputError(f"{output} exists. Replace it with --overwrite.")


def _write_by_cluster(output: Place, tables: Iterable[Any], by_row: ByRow, overwrite: bool) -> None:
    _check_by_cluster(output, overwrite)
    with outputs.exclusive(output), outputs.new_folder_on_disk(output) as folder:
        by_cluster.write(folder, tables, by_row)
        _check_by_cluster(output, overwrite)  # another command may have written it meanwhile
    say(f"Wrote {output}")


def run(arguments: Namespace) -> None:
    """Both outputs are checked before either is written."""
    _check_arguments(arguments)
    folder = targets.run_place(arguments)
    stored = run_folder.read_run(folder)
    distances = arguments.by_cluster or arguments.distances
    if distances and stored.by_row.distances is None:
        flag = "--by-cluster" if arguments.by_cluster else "--distances"
        predict = shell.mskm("predict", redacted(arguments.run), "DATA", "--distances", "-o", "distances.csv")
        raise InputError(
            f"{folder} cannot be exported with {flag}: a run of format version 1 stored no distances. Cluster the "
            f"data again, or compute them for the same centres: {predict}"
        )

    labels = targets.place(arguments.labels, arguments) if arguments.labels else None
    centers = targets.place(arguments.centers, arguments) if arguments.centers else None
    for output in filter(None, (labels, centers)):
        overlap.refuse_inputs(output, overlap.of_run(folder))
    if labels and centers:
        _check_apart(labels, centers)
    if centers:
        centers_format = targets.table_format(arguments.centers, "--centers")
        targets.check_replaceable(centers, arguments.overwrite)

    tables = export.label_tables(stored.by_row, stored.names, distances=distances)
    if labels and arguments.by_cluster:
        _write_by_cluster(labels, tables, stored.by_row, arguments.overwrite)
    elif labels:
        targets.write_table(labels, targets.table_format(arguments.labels, "--labels"), tables, arguments.overwrite)
    if centers:
        targets.write_table(centers, centers_format, [export.center_table(stored.model)], arguments.overwrite)
