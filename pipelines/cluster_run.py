"""The main job: ingest, the library's stage sequence, and a run folder."""

import dataclasses
import hashlib
import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from mskm_dask._api import (
    Fit,
    InputError,
    Model,
    Output,
    Place,
    Plan,
    SourcePoints,
    Stage,
    check_room,
    checkpoint,
    compare,
    empty_cluster_warning,
    export,
    outputs,
    redacted,
    run_folder,
    write_runs,
)
from pipelines import compute, datasets, terminal
from pipelines.config import Config, validate
from pipelines.terminal import say, warn


@dataclass(frozen=True)
class Flags:
    """What the command line asks for beside the config."""

    command: str
    overwrite: bool = False
    download: bool = False
    performance_report: str | None = None
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False)


def _job(config: Config) -> str:
    """Tells configs apart by what they produce, not by where it is computed or put."""
    values = config.public()
    values["data"] |= {"cache_dir": None, "download_url": None}
    return hashlib.sha256(json.dumps(values | {"compute": None, "output": None}).encode()).hexdigest()[:16]


def _stand_in_notice(flags: Flags) -> str:
    return (
        f"No cod-rna file is in {datasets.data_folder()}, so this run uses a generated STAND-IN, not the real data. "
        f"To get the real data: {flags.command} --download"
    )


def _output(config: Config, flags: Flags, stand_in: bool) -> Place:
    name = config.output.rstrip("/") + "-stand-in" if stand_in and Path(config.output).name else config.output
    output = Place.of(name, flags.storage_options)
    if output.local and Path.cwd().is_relative_to(output.local):
        raise InputError(f"output: {name} holds the working directory, so it is never replaced. Name a new folder.")
    return output


def dry_run(config: Config, flags: Flags) -> None:
    """Print the plan. Writes nothing and starts no cluster."""
    settings, stand_in = config.settings(), datasets.needs_stand_in(config.data)
    if stand_in:
        warn(_stand_in_notice(flags))
    source = datasets.open_config_data(config.data, dry_run=True)
    terminal.describe_source(source)
    with compute.scheduler(config.compute.model_copy(update={"scheduler": "threads", "scheduler_file": None})):
        points = SourcePoints(source, omit=settings.omit)
        budget, blocks = points.scheduler.budget(), points.blocks
        check_room(
            source, sum(k for k, _ in settings.starts), source.result_dtype if settings.scaling == "none" else float
        )
    plan, k = Plan.of(settings, source), settings.ks[-1]
    sizes = " then ".join(f"{n:,}" for n in plan.rows(k))
    fate = "read once and kept" if points.nbytes + plan.center_bytes <= budget else "streamed on every pass"
    say(f"Plan: {' → '.join(['ingest', *plan.stage_names, 'write'])}")
    say(f"Search: {settings.search.method}, k={', '.join(map(str, settings.ks))}, on {sizes} rows")
    say(f"Chunks: {len(blocks.spans):,} of up to {max(b - a for a, b in blocks.spans):,} rows, in {source.dtype}")
    say(f"Memory: {format_bytes(points.nbytes)} of data and a budget of {format_bytes(budget)}, so it is {fate}.")
    thread, sample = format_bytes(blocks.working_bytes), format_bytes(plan.sample_bytes)
    say(f"        A thread takes about {thread}, and the sample {sample}.")
    if config.compute.is_cluster:
        say("        On a cluster, the budget comes from the workers instead.")
    say(f"Output: {_output(config, flags, stand_in)} (dry run: nothing was written)")


def run(config: Config, flags: Flags) -> None:
    settings = config.settings()
    stand_in = datasets.needs_stand_in(config.data, download=flags.download)
    notices, output = [_stand_in_notice(flags)] * stand_in, _output(config, flags, stand_in)
    for notice in notices:
        warn(notice)
    with outputs.exclusive(output):
        stored = None if flags.overwrite else _same_job(output, config)
        if stored is None:
            run_folder.check_replaceable(output, overwrite=flags.overwrite)
        work: Any = outputs.workspace(output, "checkpoint")
        with terminal.reporting() as display, compute.scheduler(config.compute, flags.performance_report):
            with _Attempt(work, _job(config)) as attempt:
                display.stage_began("ingest")
                began = time.monotonic()
                source = datasets.open_config_data(config.data)
                ingest = Stage("ingest", seconds=time.monotonic() - began)
                terminal.describe_source(source)
                fit = Fit(source, settings, display, fingerprint=True)
                if stored is not None and stored.get("identity") != fit.identity:
                    raise InputError(f"{output} holds a finished run on other data. Replace it with --overwrite.")
            if stored is None:
                resumed_early = attempt.again and not checkpoint.any_in(work)
                models = [
                    dataclasses.replace(model, stages=[ingest, *model.stages], resumed=model.resumed or resumed_early)
                    for model in fit.run(work)
                ]
                display.stage_began("write")
                with fit.data.scheduler.span("write"), outputs.new_folder(output) as folder:
                    _write(folder, fit, models, config, stand_in, notices)
                    run_folder.check_replaceable(output, overwrite=flags.overwrite)  # hours may have passed
        work.remove_folder()
        summary = run_folder.read_summary(output)
    terminal.describe_run(summary)
    if stored is not None:
        say(f"{output} already holds this run, which is shown above. --overwrite computes it again.")
    else:
        say(f"{'Resumed an interrupted run. ' * summary['resumed']}Wrote {output}")
    for notice in notices:
        warn(notice)


def _same_job(output: Place, config: Config) -> dict[str, Any] | None:
    """The summary of the finished run in the output folder, if it had this config."""
    if not run_folder.is_run(output):
        return None
    summary = run_folder.read_summary(output)
    same = summary["config"] and _job(validate(Config, summary["config"], str(output))) == _job(config)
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


def _write(folder: Place, fit: Fit, models: list[Model], config: Config, stand_in: bool, notices: list[str]) -> None:
    """For several values of k: a run folder for each, inside that of the suggested one."""
    source, empty = fit.data.source, list(filter(None, map(empty_cluster_warning, models)))
    for message in empty:
        warn(message)
    details = {
        "source": redacted(source.name),
        "id_name": source.id_name,
        "left_out": source.left_out,
        "warnings": [redacted(text) for text in (*notices, *source.warnings, *empty)],
        "stand_in": stand_in,
        "config": config.public(),
        "identity": fit.identity,
    }
    runs = [Output(folder, models[0], details)]
    if len(models) > 1:
        sweep = compare(fit, models)
        export.write_records(folder / "sweep.csv", sweep["table"])
        runs = [Output(folder / f"k-{len(model.centers)}", model, details) for model in models]
        runs.append(Output(folder, models[fit.settings.ks.index(sweep["suggested_k"])], details | {"sweep": sweep}))
    by_row = fit.pending([run.model for run in runs])
    write_runs(runs, by_row, source.row_names, report=config.report, exports=config.export)
