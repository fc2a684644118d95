"""The arguments of each command. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mskm_dask import __version__
from pipelines import shell
from pipelines.flags import Flag, flags_of

Parser = argparse.ArgumentParser
_TABLE_FILE = "a .csv, .tsv, .csv.gz or .parquet file"


def _add_flag(parser: Parser, flag: Flag, *, greedy: bool) -> None:
    options: dict[str, Any] = {"metavar": flag.metavar}
    if flag.kind == "switch":
        options = {"action": "store_const", "const": flag.sets}
    elif flag.kind == "values":
        options |= {"action": "append"}
    elif flag.kind == "columns":
        options |= {"action": "extend", "nargs": "+" if greedy else 1}
    parser.add_argument(flag.name, *flag.aliases, dest=flag.key, help=flag.help, **options)


def _set(parser: Parser) -> None:
    text = "set any config key, such as data.skip_rows=2"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def _storage(parser: Parser) -> None:
    text = "an fsspec option for results at a URL, such as endpoint_url=https://host"
    parser.add_argument("--storage-option", action="append", default=[], metavar="KEY=VALUE", help=text)


def _distances(parser: Parser) -> None:
    parser.add_argument("--distances", action="store_true", help="also write each row's distance to its centre")


def _download(parser: Parser) -> None:
    parser.add_argument("--download", action="store_true", help="fetch the missing files of a named data set")


def _keep_abbreviation(parser: Parser, abbreviation: str, **options: Any) -> None:
    """Keep the meaning that an abbreviation had in a release, before a new flag began with the same letters."""
    parser.add_argument(abbreviation, help=argparse.SUPPRESS, **options)


def _cluster(parser: Parser) -> None:
    text = "data files, folders, globs or URLs; or one .yaml config"
    parser.add_argument("input", nargs="+", type=shell.path_argument, metavar="DATA_OR_CONFIG", help=text)
    _set(parser)
    parser.add_argument("--dry-run", action="store_true", help="print the plan, chunking and memory estimate, and stop")
    _keep_abbreviation(parser, "--dr", dest="dry_run", action="store_true")
    parser.add_argument("--dashboard", action="store_true", help="run on a local cluster, with Dask's dashboard")
    parser.add_argument(
        "--performance-report", nargs="?", const="dask-report.html", metavar="FILE", help="save Dask's own report"
    )
    _download(parser)
    _storage(parser)


def _predict(parser: Parser) -> None:
    parser.add_argument("run", type=shell.path_argument, metavar="RUN", help="a run folder")
    parser.add_argument("input", nargs="+", type=shell.path_argument, metavar="NEW_DATA", help="the rows to label")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=f"{_TABLE_FILE}, or a .zarr store")
    _distances(parser)
    _keep_abbreviation(parser, "--d", dest="distances", action="store_true")
    _keep_abbreviation(parser, "--n", dest="data.nan_policy")
    text = "write each row's M nearest centres, nearest first, and its distances to them"
    parser.add_argument("--nearest", type=int, metavar="M", help=text)
    text = "add the prices of a run with bounded sizes, so that new rows spread as its own did"
    parser.add_argument("--balanced", action="store_true", help=text)
    _set(parser)
    _storage(parser)


def _export(parser: Parser) -> None:
    parser.add_argument("run", type=shell.path_argument, metavar="RUN", help="a run folder")
    parser.add_argument("-o", "--labels", metavar="FILE", help=f"{_TABLE_FILE} for the labels")
    _distances(parser)
    text = "make --labels a folder of Parquet files, label=0/ and so on, each sorted by distance"
    parser.add_argument("--by-cluster", action="store_true", help=text)
    parser.add_argument("--centers", metavar="FILE", help=f"{_TABLE_FILE} for the centres")
    _storage(parser)


def _ingest(parser: Parser) -> None:
    text = "data files, folders, globs or URLs"
    parser.add_argument("input", nargs="+", type=shell.path_argument, metavar="DATA", help=text)
    parser.add_argument("-o", "--output", required=True, metavar="STORE", help="the zarr store to write")
    _set(parser)
    _storage(parser)


def _init(parser: Parser) -> None:
    text = "your data; or a shipped config, such as rna, kdd-bio or paper/swap-size"
    parser.add_argument("name", nargs="?", type=shell.path_argument, metavar="DATA_OR_NAME", help=text)
    parser.add_argument("-o", "--output", metavar="FILE", help="by default config.yaml, or NAME.yaml")


def _experiment(parser: Parser) -> None:
    text = "one or more of configs/paper/*.yaml"
    parser.add_argument("config", nargs="+", type=shell.path_argument, metavar="CONFIG", help=text)
    _set(parser)
    _download(parser)


@dataclass(frozen=True, kw_only=True)
class Command:
    """What it does is `run`, in the module of its name under `commands`."""

    purpose: str
    example: str
    add_arguments: Callable[[Parser], None]


COMMANDS = {
    "cluster": Command(
        purpose="Cluster data, and write a run folder.",
        example="mskm cluster data.csv -k 10 --scaling standard -o runs/data",
        add_arguments=_cluster,
    ),
    "predict": Command(
        purpose="Label new data with the scaling and centres of a run.",
        example="mskm predict runs/data new.csv -o new-labels.csv",
        add_arguments=_predict,
    ),
    "export": Command(
        purpose="Write the labels, distances or centres of a run as a table.",
        example="mskm export runs/data -o labels.csv --centers centers.csv",
        add_arguments=_export,
    ),
    "ingest": Command(
        purpose="Convert data to a zarr store.",
        example="mskm ingest data.csv -o data.zarr",
        add_arguments=_ingest,
    ),
    "init": Command(
        purpose="Write a config for your own data, or a copy of a shipped one.",
        example="mskm init data.csv",
        add_arguments=_init,
    ),
    "experiment": Command(
        purpose="Reproduce experiments of the paper.",
        example="mskm experiment configs/paper/lloyd.yaml",
        add_arguments=_experiment,
    ),
}


def _fill(parser: Parser, name: str, *, greedy: bool) -> Parser:
    parser.description = COMMANDS[name].purpose
    parser.epilog = f"Example: {COMMANDS[name].example}"
    for flag in flags_of(name).values():
        _add_flag(parser, flag, greedy=greedy)
    COMMANDS[name].add_arguments(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.set_defaults(command=name, parser=parser)
    return parser


def make_parser(only: str | None = None, *, greedy: bool = False) -> Parser:
    """The parser of `mskm`, or of one command run as a module. If `greedy`, --drop takes all the words after it."""
    if only:
        return _fill(Parser(f"python -m pipelines.{only}"), only, greedy=greedy)
    root = Parser(
        "mskm",
        description="Multi-swap k-means++ for data larger than memory.",
        epilog=f"To begin: {COMMANDS['cluster'].example}",
    )
    root.add_argument("--version", action="version", version=f"mskm-dask {__version__}")
    group = root.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        _fill(group.add_parser(name, help=command.purpose), name, greedy=greedy)
    return root


def _are_assignments(words: list[str], arguments: argparse.Namespace) -> bool:
    """One --set may be followed by several."""
    return bool(getattr(arguments, "set", None)) and all("=" in word and word[0] != "-" for word in words)


def parse(words: Sequence[str], only: str | None = None) -> argparse.Namespace:
    """Exits if the words are wrong. Both `--drop a data.csv` and `data.csv --drop a b` mean what they seem to."""
    parser = make_parser(only)
    if not words:
        parser.exit(2, parser.format_help())
    arguments, rest = parser.parse_known_args(words)
    if rest and not _are_assignments(rest, arguments):
        arguments, rest = make_parser(only, greedy=True).parse_known_args(words)
    if rest and not _are_assignments(rest, arguments):
        from pipelines import hints  # slow, so only now

        advice = hints.for_unknown_flag(rest, arguments.command, arguments.parser.format_help())
        parser.exit(2, f"Error: unrecognized arguments: {' '.join(rest)}. {advice}\n")
    if rest:
        arguments.set += rest
    return arguments
