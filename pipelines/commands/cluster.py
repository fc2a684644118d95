"""`mskm cluster`: its arguments become a config, and its outputs are checked, before the job begins."""

import itertools
from argparse import Namespace
from pathlib import Path

from mskm_dask._api import InputError, Place, is_url, redacted, run_folder
from pipelines import cluster_run, config_sources, datasets, dry_run, overlap, paths, shell, targets
from pipelines.config import Config
from pipelines.terminal import warn


def _config_file(inputs: list[str]) -> str | None:
    """None if the inputs are data."""
    if not config_sources.is_config(inputs[0]):
        return None
    first, *others = paths.expanded(inputs)
    if others:
        raise InputError(f"Give one config or only data files, not {first} and {others[0]}.")
    return first


def _config(arguments: Namespace, file: str | None) -> Config:
    if file:
        return config_sources.settings(Config, config_sources.read_config(file, "cluster"), arguments, file)
    first = arguments.input[0]
    if arguments.n_clusters is None and not any(word.startswith("n_clusters") for word in arguments.set):
        raise InputError(
            f"{first} is taken for data, since a config ends in .yaml. Say how many clusters: add -k 10, or "
            "compare several with -k 2:20:2."
        )
    values = {
        "data": {"source": config_sources.source_of(arguments.input)},
        "output": f"runs/{paths.named_after(first)}",
    }
    return config_sources.settings(Config, values, arguments)


def _run_folder(name: str, arguments: Namespace, config: Config) -> Place:
    output = targets.place(name, arguments, config.data)
    if output.local and Path.cwd().is_relative_to(output.local):
        raise InputError(f"output: {name} holds the working directory, so it is never replaced. Name a new folder.")
    if targets.looks_like_a_file(name) and not run_folder.is_run(output):
        instead = shell.join("-o", targets.with_ending(name, "-run"), "--export", "csv")
        raise InputError(
            f"{redacted(name)} is the name of a file, and a run is a folder. For one with labels.csv in it: {instead}"
        )
    return output


def _performance_report(name: str, output: Place) -> Place:
    is_other_file = targets.looks_like_a_file(name) and targets.ending(name) not in (".html", ".htm")
    if is_url(name) or is_other_file:
        raise InputError(f"{name}: Dask's report is a web page on a disk. Use --performance-report dask-report.html")
    paths.check_on_windows(name)
    report = Place.of(name)
    path = Path(report.path)
    if not (output.local and path.is_relative_to(output.local)):
        return report
    # It is written after the run, but a folder for it is made before.
    if path.parent != output.local or path.name.casefold() in (run_folder.REPORT, run_folder.RESULT):
        instead = shell.join("--performance-report", str(output / "dask-report.html"))
        raise InputError(f"{name} would be in the way of the run's own files. Use {instead}")
    return report


def run(arguments: Namespace) -> None:
    file = _config_file(arguments.input)
    config = _config(arguments, file)
    config.settings()  # wrong ones need not wait for a download
    if (arguments.dashboard or arguments.performance_report) and not config.compute.is_cluster:
        config.compute.scheduler = "local-cluster"
    stand_in = datasets.needs_stand_in(config.data, download=arguments.download and not arguments.dry_run)
    output = _run_folder(paths.for_stand_in(config.output) if stand_in else config.output, arguments, config)
    report = _performance_report(arguments.performance_report, output) if arguments.performance_report else None

    own_files = [overlap.of_path(path) for path in (file, config.compute.file) if path]
    for target in filter(None, (output, report)):
        overlap.refuse_inputs(target, itertools.chain(own_files, overlap.of_data(config.data)))

    notices = []
    if stand_in:
        notices.append(
            f"No cod-rna file is in {datasets.data_folder()}, so this run uses a generated STAND-IN, not the real "
            f"data. To get the real data: {shell.mskm('cluster', *map(redacted, arguments.input), '--download')}"
        )
        warn(notices[0])
    if arguments.dry_run:
        dry_run.describe_plan(config, output)
        return
    job = cluster_run.Job(
        config=config,
        output=output,
        overwrite=arguments.overwrite,
        stand_in=stand_in,
        notices=notices,
        performance_report=report.path if report else None,
        storage_options=targets.storage_options(config.output, arguments, config.data),
    )
    cluster_run.run(job)
