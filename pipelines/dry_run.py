"""`mskm cluster --dry-run`: what a run would do."""

from dask.utils import format_bytes

from mskm_dask._api import BOUNDED_STAGES, Place, Plan, SourcePoints, check_center_memory, slow_labels_hint
from pipelines import compute, datasets, hints, terminal
from pipelines.config import Config
from pipelines.terminal import say


def describe_plan(config: Config, output: Place) -> None:
    """Writes nothing and starts no cluster."""
    settings = config.settings()
    source = datasets.open_config_data(config.data, dry_run=True)
    terminal.describe_source(source)
    settings.check_bounds(source)
    plan = Plan.of(settings, source)
    with compute.scheduler(config.compute.model_copy(update={"scheduler": "threads", "scheduler_file": None})):
        points = SourcePoints(source, omit=settings.omit)
        budget, blocks = points.scheduler.budget(), points.blocks
        dtype = source.result_dtype if settings.scaling == "none" else float
        check_center_memory(source, sum(k for k, _ in settings.starts), dtype, plan.center_bytes)
    k = settings.ks[-1]
    sizes = " then ".join(f"{n:,}" for n in plan.rows(k))
    needed = points.nbytes + plan.center_bytes + plan.bounds_bytes
    fate = "read once and kept" if needed <= budget else "streamed on every pass"
    bounding = BOUNDED_STAGES if settings.bounded else ()
    say(f"Plan: {' -> '.join(['ingest', *plan.stage_names, *bounding, 'write'])}")
    say(f"Search: {settings.search.method}, k={', '.join(map(str, settings.ks))}, on {sizes} rows")
    say(f"Chunks: {len(blocks.spans):,} of up to {max(b - a for a, b in blocks.spans):,} rows, in {source.dtype}")
    say(f"Memory: {format_bytes(points.nbytes)} of data and a budget of {format_bytes(budget)}, so it is {fate}.")
    thread, sample = format_bytes(blocks.working_bytes), format_bytes(plan.sample_bytes)
    say(f"        A thread takes about {thread}, and the sample {sample}.")
    if config.compute.is_cluster:
        say("        On a cluster, the budget comes from the workers instead.")
    hint = slow_labels_hint(settings, plan)
    if hint:
        say(hints.rewrite(hint))
    say(f"Output: {output} (dry run: nothing was written)")
