"""The main job: ingest, the library's stage sequence, and a run folder."""

import dataclasses
import hashlib
import json
import time
from dataclasses import dataclass, field
from typing import Any

from mskm_dask._api import (
    Fit,
    InputError,
    Model,
    Output,
    Place,
    Stage,
    checkpoint,
    compare,
    empty_cluster_warning,
    export,
    outputs,
    redacted,
    run_folder,
    write_runs,
)
from pipelines import compute, datasets, hints, outcome, terminal
from pipelines.config import Config, validate
from pipelines.terminal import say, warn


@dataclass(frozen=True, kw_only=True)
class Job:
    """A config, with what the command line asks for beside it."""

    config: Config
    output: Place
    overwrite: bool
    stand_in: bool  # whether generated data takes the place of a named data set
    notices: list[str]  # warnings to store, and to repeat at the end
    performance_report: str | None
    storage_options: dict[str, Any] = field(repr=False)


def _digest(config: Config) -> str:
    """Tells configs apart by what they produce, not by where it is computed or put."""
    values = config.public()
    values["data"] |= {"cache_dir": None, "download_url": None}
    return hashlib.sha256(json.dumps(values | {"compute": None, "output": None}).encode()).hexdigest()[:16]


def run(job: Job) -> None:
    """Cluster the data, unless the output already holds this very run, and print the result."""
    output = job.output
    with outputs.exclusive(output):
        stored = None if job.overwrite else _same_job(output, job.config)
        if stored is None:
            run_folder.check_replaceable(output, overwrite=job.overwrite)
        work = outputs.workspace(output, "checkpoint")
        sweep = len(job.config.settings().ks) > 1
        with terminal.reporting(sweep=sweep) as display, compute.scheduler(job.config.compute, job.performance_report):
            _compute(job, display, work, stored)
        work.remove_folder()
        summary = run_folder.read_summary(output)
        outcome.describe_run(output, summary)
    if stored is not None:
        say(f"{output} already holds this run, which is shown above. --overwrite computes it again.")
    else:
        say(f"{'Resumed an interrupted run. ' * summary['resumed']}Wrote {output}")
    outcome.describe_next_steps(output, summary, job.storage_options)
    for notice in job.notices:
        warn(notice)


def _compute(job: Job, display: terminal.Display, work: Place, stored: dict[str, Any] | None) -> None:
    """Read the data, fit and write. Given the summary of a `stored` run, only check that it had the same data."""
    with _Attempt(work, _digest(job.config)) as attempt:
        display.stage_began("ingest")
        began = time.monotonic()
        source = datasets.open_config_data(job.config.data)
        ingest = Stage("ingest", seconds=time.monotonic() - began)
        terminal.describe_source(source)
        fit = Fit(source, job.config.settings(), display, fingerprint=True)
        if stored is not None and stored.get("identity") != fit.identity:
            raise InputError(f"{job.output} holds a finished run on other data. Replace it with --overwrite.")
    if stored is not None:
        return
    resumed_early = attempt.again and not checkpoint.any_in(work)
    models = [
        dataclasses.replace(model, stages=[ingest, *model.stages], resumed=model.resumed or resumed_early)
        for model in fit.run(work)
    ]
    display.stage_began("write")
    with fit.data.scheduler.span("write"), outputs.new_folder(job.output) as folder:
        _write(folder, fit, models, job)
        run_folder.check_replaceable(job.output, overwrite=job.overwrite)  # hours may have passed


def _same_job(output: Place, config: Config) -> dict[str, Any] | None:
    """The summary of the finished run in the output folder, if it had this config."""
    if not run_folder.is_run(output):
        return None
    summary = run_folder.read_summary(output)
    same = summary["config"] and _digest(validate(Config, summary["config"], str(output))) == _digest(config)
    return summary if same else None


class _Attempt:
    """Marks a job as begun, before there is a checkpoint. Bad input takes the mark away; a crash leaves it."""

    def __init__(self, work: Place, job: str) -> None:
        self.work, self.mark = work, work / f"started-{job}"
        self.again = self.mark.is_file()

    def __enter__(self) -> "_Attempt":
        self.mark.write(b"")
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, InputError):
            self.mark.remove()
            self.work.prune()


def _write(folder: Place, fit: Fit, models: list[Model], job: Job) -> None:
    """For several values of k: a run folder for each, inside that of the suggested one."""
    source, empty = fit.data.source, list(filter(None, map(empty_cluster_warning, models)))
    for message in empty:
        warn(message)
    details = {
        "source": redacted(source.name),
        "id_name": source.id_name,
        "left_out": source.left_out,
        "warnings": [redacted(hints.rewrite(text)) for text in (*job.notices, *source.warnings, *empty)],
        "stand_in": job.stand_in,
        "config": job.config.public(),
        "identity": fit.identity,
    }
    runs = [Output(folder, models[0], details)]
    if len(models) > 1:
        sweep = compare(fit, models)
        export.write_records(folder / "sweep.csv", sweep["table"])
        runs = [Output(folder / f"k-{len(model.centers)}", model, details) for model in models]
        runs.append(Output(folder, models[fit.settings.ks.index(sweep["suggested_k"])], details | {"sweep": sweep}))
    by_row = fit.pending([run.model for run in runs])
    write_runs(runs, by_row, source.row_names, report=job.config.report, exports=job.config.export)
