"""The `mskm` command: it parses the arguments, runs a module of `commands`, and turns errors into sentences."""

import argparse
import gc
import importlib
import signal
import sys
import threading
from collections.abc import Sequence

from pipelines.arguments import parse


def main(argv: Sequence[str] | None = None, *, only: str | None = None) -> int:
    """Returns the exit code. With `only`, the arguments are those of that one command."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console need not know every letter of a name
    arguments = parse(sys.argv[1:] if argv is None else argv, only)
    _stop_on_signals()
    try:
        if argv is None:  # the process is ours
            _import_for_good(arguments.command)
        return _run(arguments)
    except KeyboardInterrupt:
        resumes = arguments.command in ("cluster", "experiment")
        print("Interrupted." + " The same command continues from the last checkpoint." * resumes, file=sys.stderr)
        return 130


def _stop_on_signals() -> None:
    """A batch system's SIGTERM and Windows's Ctrl+Break stop a command as Ctrl+C does."""
    if threading.current_thread() is not threading.main_thread():
        return
    for name in ("SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)


def _import_for_good(command: str) -> None:
    """Looking for garbage among the modules, as they load and again at the exit, would take a third of a small run."""
    gc.disable()
    importlib.import_module(f"pipelines.commands.{command}")
    gc.freeze()
    gc.enable()


def _run(arguments: argparse.Namespace) -> int:
    from mskm_dask._api import InputError
    from pipelines import hints, terminal

    hints.use_flags_of(arguments.command)
    try:
        importlib.import_module(f"pipelines.commands.{arguments.command}").run(arguments)
    except InputError as error:
        terminal.error(error)
        return 2
    except OSError as error:
        terminal.error(error)
        return 1
    except MemoryError as error:
        terminal.error(f"Out of memory. {error}".strip())
        return 1
    return 0
