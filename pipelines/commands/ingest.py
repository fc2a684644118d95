"""`mskm ingest`: any input as a row store."""

from argparse import Namespace

from mskm_dask._api import InputError, outputs, redacted, row_store, write_row_store
from pipelines import config_sources, overlap, shell, targets, terminal
from pipelines.config import listed


def run(arguments: Namespace) -> None:
    data = config_sources.settings(
        config_sources.Reading, {"data": {"source": config_sources.source_of(arguments.input)}}, arguments
    ).data
    if data.source is None:
        raise InputError("ingest converts the files that it is given, and takes no data.dataset.")
    output = targets.place(arguments.output, arguments, data)
    overlap.refuse_inputs(output, overlap.of_data(data))
    if not targets.names_a_store(arguments.output):
        instead = shell.join("-o", targets.with_ending(arguments.output, ".zarr"))
        raise InputError(f"{redacted(arguments.output)}: ingest writes only zarr stores. Use {instead}")
    with terminal.reporting(computes=False) as display, outputs.exclusive(output):
        targets.check_replaceable(output, arguments.overwrite, row_store.VERSION_KEY)
        display.stage_began("ingest")
        with outputs.new_folder_on_disk(output) as folder:
            source = write_row_store(listed(data.source), data.read_options(), folder)
    terminal.describe_source(source)
    terminal.say(f"Wrote {output}")
