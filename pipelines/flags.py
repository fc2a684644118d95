"""The flags that stand for config keys.

A new one needs an entry here and a line in docs/commands.md. Its check, and the hints that name it, follow.
"""

from dataclasses import dataclass
from typing import Literal

_READERS = ("cluster", "predict", "ingest")


@dataclass(frozen=True, kw_only=True)
class Flag:
    """Its `kind` says what follows it. The config's schema turns that text into numbers, and checks it.

    - `value`: one word. `values`: one word, and the flag may be repeated.
    - `column`: a name or a position. `columns`: any number of those.
    - `switch`: nothing. It sets the key to `sets`.
    """

    name: str
    key: str
    help: str
    metavar: str = "VALUE"
    aliases: tuple[str, ...] = ()
    kind: Literal["value", "values", "column", "columns", "switch"] = "value"
    sets: bool = True
    commands: tuple[str, ...] = ("cluster",)


FLAGS = (
    Flag(
        name="-k",
        aliases=("--n-clusters",),
        key="n_clusters",
        metavar="K",
        help="the number of clusters; 10,25,50 or 5:50:5 compares several",
    ),
    Flag(
        name="-o",
        aliases=("--output",),
        key="output",
        metavar="FOLDER",
        help="the run folder to write, a path or a URL; by default runs/<name of the data>",
    ),
    Flag(name="--scaling", key="scaling", metavar="SCALING", help="none (the default), standard or minmax"),
    Flag(name="--metric", key="metric", metavar="METRIC", help="euclidean (the default) or cosine"),
    Flag(
        name="--assignment",
        key="assignment",
        metavar="KIND",
        commands=("cluster", "predict"),
        help="exact, or approximate: quicker with thousands of centres, and 98%% of rows get their nearest",
    ),
    Flag(
        name="--method",
        key="search.method",
        metavar="METHOD",
        help="lookahead (the default), greedy, exhaustive, approx-centers or none",
    ),
    Flag(name="--effort", key="search.effort", metavar="EFFORT", help="low, normal (the default) or high"),
    Flag(name="--size-min", key="size_min", metavar="SIZE", help="the fewest rows of a cluster; 0.5x is half the mean"),
    Flag(
        name="--size-max", key="size_max", metavar="SIZE", help="the most rows of a cluster; 1x for both: equal sizes"
    ),
    Flag(name="--seed", key="seed", metavar="SEED", help="the same seed gives the same result"),
    Flag(
        name="--export",
        key="export",
        kind="values",
        metavar="FORMAT",
        help="also write labels and centres to the run folder, as csv, tsv, csv.gz or parquet",
    ),
    Flag(name="--no-report", key="report", kind="switch", sets=False, help="write no report.html"),
    Flag(
        name="--columns",
        key="data.columns",
        kind="columns",
        metavar="COLUMN",
        commands=_READERS,
        help="the features: names, positions from 0, or ranges such as 3:10; by default all numeric columns",
    ),
    Flag(
        name="--drop",
        key="data.drop",
        kind="columns",
        metavar="COLUMN",
        commands=_READERS,
        help="columns to leave out",
    ),
    Flag(
        name="--id-column",
        key="data.id_column",
        kind="column",
        metavar="COLUMN",
        commands=_READERS,
        help="a column that names the rows",
    ),
    Flag(
        name="--weight-column",
        key="data.weight_column",
        kind="column",
        metavar="COLUMN",
        commands=_READERS,
        help="a column with the weights of the rows",
    ),
    Flag(
        name="--variable",
        key="data.variable",
        metavar="NAME",
        commands=_READERS,
        help="the array, layer or sheet to read, in a file that has several",
    ),
    Flag(
        name="--nan-policy",
        key="data.nan_policy",
        metavar="POLICY",
        commands=("cluster", "predict"),
        help="raise (the default), or omit rows with missing values",
    ),
)


def flags_of(command: str) -> dict[str, Flag]:
    """A command's flags, by the keys that they set."""
    return {flag.key: flag for flag in FLAGS if command in flag.commands}
