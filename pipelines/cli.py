"""The `mskm` command. Nothing heavy is imported until the arguments are parsed, so `--help` is instant."""

import argparse
import gc
import importlib
import signal
import sys
from collections.abc import Callable, Sequence

from mskm_dask import __version__

Parser = argparse.ArgumentParser


def _position_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _common(parser: Parser, *, settable: bool = True) -> None:
    if settable:
        help_text = "set a config key, such as search.swap_size=10"
        parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=help_text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _storage(parser: Parser) -> None:
    help_text = "an fsspec option for results at a URL, such as endpoint_url=https://host"
    parser.add_argument("--storage-option", action="append", default=[], metavar="KEY=VALUE", help=help_text)


def _reading(parser: Parser, *, omits: bool = True) -> None:
    parser.add_argument("--id-column", type=_position_or_name, metavar="COLUMN", help="a column that names the rows")
    if omits:
        parser.add_argument("--nan-policy", metavar="POLICY", help="raise, or omit rows with missing values")
    _storage(parser)
    _common(parser)


def _distances(parser: Parser) -> None:
    parser.add_argument("--distances", action="store_true", help="also write each row's distance to its centre")


def _download(parser: Parser) -> None:
    parser.add_argument("--download", action="store_true", help="fetch the missing files of a named data set")


def _cluster(parser: Parser) -> None:
    parser.add_argument("input", nargs="+", metavar="CONFIG_OR_DATA", help="a .yaml config, or data files")
    parser.add_argument(
        "-k", "--n-clusters", dest="k", help="the number of clusters; 10,25,50 or 5:50:5 compares several"
    )
    parser.add_argument("-o", "--output", metavar="FOLDER", help="the run folder to write: a path or a URL")
    parser.add_argument("--scaling", help="minmax, standard or none")
    parser.add_argument("--metric", help="euclidean or cosine")
    parser.add_argument("--method", help="lookahead, greedy, exhaustive, approx-centers or none")
    parser.add_argument("--effort", help="low, normal or high")
    parser.add_argument("--seed", help="the same seed gives the same result")
    parser.add_argument(
        "--export", action="append", metavar="FORMAT", help="also write labels and centres as csv or parquet"
    )
    parser.add_argument("--no-report", dest="report", action="store_false", default=None, help="write no report.html")
    parser.add_argument("--dry-run", action="store_true", help="print the plan, chunking and memory estimate, and stop")
    parser.add_argument("--dashboard", action="store_true", help="run on a local cluster, with Dask's dashboard")
    parser.add_argument(
        "--performance-report", nargs="?", const="dask-report.html", metavar="FILE", help="save Dask's own report"
    )
    _download(parser)
    _reading(parser)


def _predict(parser: Parser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder")
    parser.add_argument("input", nargs="+", metavar="NEW_DATA")
    parser.add_argument("-o", "--output", required=True, help="a .csv or .parquet file, or else a zarr store")
    _distances(parser)
    _reading(parser)


def _export(parser: Parser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder")
    parser.add_argument("-o", "--labels", metavar="FILE", help="a .csv or .parquet file for the labels")
    _distances(parser)
    help_text = "make --labels a folder of Parquet files, label=0/ and so on, each sorted by distance"
    parser.add_argument("--by-cluster", action="store_true", help=help_text)
    parser.add_argument("--centers", metavar="FILE", help="a .csv or .parquet file for the centres")
    _storage(parser)
    _common(parser, settable=False)


def _ingest(parser: Parser) -> None:
    parser.add_argument("input", nargs="+", metavar="DATA")
    parser.add_argument("-o", "--output", required=True, metavar="STORE", help="the zarr store to write")
    _reading(parser, omits=False)


def _init(parser: Parser) -> None:
    parser.add_argument("name", help="such as rna, kdd-bio or paper/swap-size")
    parser.add_argument("-o", "--output", metavar="FILE", help="by default NAME.yaml")
    _common(parser, settable=False)


def _experiment(parser: Parser) -> None:
    parser.add_argument("config", nargs="+", metavar="CONFIG", help="one or more of configs/paper/*.yaml")
    _download(parser)
    _common(parser)


# The function in `commands`, the arguments and the purpose of each command.
COMMANDS: dict[str, tuple[str, Callable[[Parser], None], str]] = {
    "cluster": ("cluster", _cluster, "Cluster data, and write a run folder."),
    "predict": ("predict", _predict, "Label new data with the scaling and centres of a run."),
    "export": ("export_run", _export, "Write the labels, distances or centres of a run as CSV or Parquet."),
    "ingest": ("ingest", _ingest, "Convert data to a zarr store."),
    "init": ("init", _init, "Write a copy of a shipped config."),
    "experiment": ("experiment", _experiment, "Reproduce experiments of the paper."),
}


def make_parser(only: str | None = None) -> Parser:
    """The parser of `mskm`, or of one command run as a module."""
    if only:
        parsers = {only: (root := Parser(f"python -m pipelines.{only}", description=COMMANDS[only][2]))}
    else:
        root = Parser("mskm", description="Multi-swap k-means++ for data larger than memory.")
        root.add_argument("--version", action="version", version=f"mskm-dask {__version__}")
        group = root.add_subparsers(required=True, metavar="COMMAND")
        parsers = {name: group.add_parser(name, help=text, description=text) for name, (_, _, text) in COMMANDS.items()}
    for name, parser in parsers.items():
        function, add_arguments, _ = COMMANDS[name]
        add_arguments(parser)
        parser.set_defaults(function=function, program=parser.prog)
    return root


def main(argv: Sequence[str] | None = None, *, only: str | None = None) -> int:
    parser = make_parser(only)
    arguments, rest = parser.parse_known_args(argv)
    if rest:  # one --set may be followed by several assignments
        if not getattr(arguments, "set", None) or any("=" not in word or word[0] == "-" for word in rest):
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
        arguments.set += rest
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a batch system stops a job
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        if argv is None:  # the process is ours
            _import_for_good()
        return _run(arguments)
    except KeyboardInterrupt:
        print("Interrupted. The same command continues from the last checkpoint.", file=sys.stderr)
        return 130


def _import_for_good() -> None:
    """Looking for garbage among the modules, as they load and again at the exit, would take a third of a small run."""
    gc.disable()
    importlib.import_module("pipelines.commands")
    gc.freeze()
    gc.enable()


def _run(arguments: argparse.Namespace) -> int:
    from mskm_dask._api import InputError, redacted
    from pipelines import commands

    try:
        getattr(commands, arguments.function)(arguments)
    except (InputError, OSError, MemoryError) as error:
        message = "".join(c if c.isprintable() or c == "\n" else "?" for c in str(error) or "Out of memory.")
        print(f"Error: {redacted(message)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0
