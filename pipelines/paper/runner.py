"""Running an experiment. Each finished trial is stored, so an interrupted one continues where it stopped."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from mskm_dask._api import (
    InputError,
    SourcePoints,
    atomic,
    check_format_version,
    checksums,
    distinct,
    enough_rows,
    refuse_if_too_large,
    scan,
)
from pipelines import compute, datasets, paths, terminal
from pipelines.config import validate
from pipelines.paper.results import write_results
from pipelines.paper.trials import ExperimentConfig, Trial, measure, trials

_MARK, _FORMAT_VERSION = "experiment.json", 1


def _write_json(path: Path, values: dict[str, Any]) -> None:
    with atomic.new_file(path) as partial:
        partial.write_text(json.dumps(checksums.sealed(values)), encoding="utf-8")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format_version(values.get("format_version", _FORMAT_VERSION), _FORMAT_VERSION, path.parent)
    return checksums.unsealed(values, path, required=False)  # release 0.2.0 wrote none


def _settings(config: ExperimentConfig) -> dict[str, Any]:
    return config.model_dump(exclude={"compute", "output"}) | {"datasets": [data.public() for data in config.datasets]}


def _claim(folder: Path, config: ExperimentConfig, overwrite: bool) -> dict[str, Any]:
    """Take a folder that is new or holds this very experiment. Returns its settings."""
    settings = _settings(config)
    if (folder / _MARK).is_file():
        stored = _read_json(folder / _MARK)["settings"] | {"output": config.output}
        if overwrite:
            shutil.rmtree(folder / "trials", ignore_errors=True)
        elif _settings(validate(ExperimentConfig, stored, str(folder))) != settings:  # later keys get their defaults
            raise InputError(f"{folder} holds an experiment with other settings. Replace it with --overwrite.")
    elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder} exists and holds no experiment, so it is never replaced. Choose another output.")
    folder.mkdir(exist_ok=True)
    _write_json(folder / _MARK, {"format_version": _FORMAT_VERSION, "settings": settings})
    (folder / "trials").mkdir(exist_ok=True)
    return settings


def _trial(folder: Path, config: ExperimentConfig, points: SourcePoints, checksum: int, trial: Trial) -> dict[str, Any]:
    path = folder / "trials" / f"{hashlib.sha256(json.dumps([checksum, trial]).encode()).hexdigest()[:20]}.json"
    if not path.exists():
        _write_json(path, measure(config, points, trial))
    return {"fraction": trial.fraction, "k": trial.k, "variant": trial.variant, "seed": trial.seed} | _read_json(path)


def run_experiment(config: ExperimentConfig, *, overwrite: bool, download: bool) -> None:
    planned = list(dict.fromkeys(trials(config)))
    if not planned:
        raise InputError("swap_sizes: none is below n_clusters, so there is nothing to run.")
    for trial in planned:
        if trial.p:
            refuse_if_too_large(trial.search(1), trial.k)
    stand_in = any([datasets.needs_stand_in(data, download=download) for data in config.datasets])  # noqa: C419
    folder = Path(paths.for_stand_in(config.output) if stand_in else config.output).expanduser().resolve()
    records: list[dict[str, Any]] = []
    names: list[str] = []
    with atomic.exclusive(folder), terminal.reporting() as display, compute.scheduler(config.compute):
        attrs = {"format_version": _FORMAT_VERSION, "settings": json.dumps(_claim(folder, config, overwrite))}
        if done := len(list((folder / "trials").glob("[!.]*.json"))):
            terminal.say(f"Resuming: {done} trials are stored in {folder}.")
        for data in config.datasets:
            source = datasets.open_config_data(data)
            names = distinct([*names, source.name])
            points = SourcePoints(source, omit=data.nan_policy == "omit").keep_if_it_fits()
            found = scan(points, fingerprint=True)
            enough_rows(max(config.n_clusters), found.n_rows, source.name)
            points.rescale(found.scaling(config.scaling))
            attrs[f"rows of {names[-1]}"] = found.n_rows
            display.stage_began(f"{config.experiment} on {names[-1]}: {len(planned)} trials")
            for trial in planned:
                records.append({"dataset": names[-1]} | _trial(folder, config, points, found.checksum, trial))
                display.stepped(records[-1]["cost"][-1])
        ends = write_results(folder, records, config.axis, attrs)
    rows = [
        (r.dataset, f"{r.fraction:.0%}", r.k, r.variant, f"{r.relative_cost_mean:.3f} ± {r.relative_cost_std:.3f}")
        for r in ends.itertuples()
    ]
    terminal.table(("data", "rows", "k", "variant", "cost / k-means++"), rows)
    terminal.say(f"Wrote results.zarr, results.csv and figure.png in {folder}")
