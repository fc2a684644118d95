"""`mskm experiment`: every config is checked before the first one runs."""

import itertools
from argparse import Namespace

from mskm_dask._api import InputError, Place, is_url
from pipelines import config_sources, overlap, paths, targets
from pipelines.paper.runner import run_experiment
from pipelines.paper.trials import ExperimentConfig


def _check_output(config: ExperimentConfig, files: list[str]) -> None:
    if is_url(config.output):
        raise InputError(f"output: the folder of an experiment must be on a disk, not at {config.output}.")
    paths.check_on_windows(config.output)
    folder = Place.of(config.output)
    if targets.looks_like_a_file(config.output) and not folder.entries():
        raise InputError(f"output: {config.output} is the name of a file, and an experiment writes a folder.")
    for name in ("results.zarr", "results.csv", "figure.png", "trials"):  # whatever else is in the folder stays
        inputs = itertools.chain(map(overlap.of_path, files), *map(overlap.of_data, config.datasets))
        overlap.refuse_inputs(folder / name, inputs)


def run(arguments: Namespace) -> None:
    files = paths.expanded(arguments.config)
    configs = [
        config_sources.settings(ExperimentConfig, config_sources.read_config(file, "experiment"), arguments, file)
        for file in files
    ]
    for config in configs:
        _check_output(config, files)
    for config in configs:
        run_experiment(config, overwrite=arguments.overwrite, download=arguments.download)
