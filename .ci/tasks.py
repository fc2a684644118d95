"""The tasks of do.py, and the virtual environment that they run in. It needs the standard library only."""

import dataclasses
import hashlib
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True, kw_only=True)
class Task:
    purpose: str
    commands: list[str]  # arguments for Python; the user's own are added to the last
    extras: tuple[str, ...] = ()
    lowest: bool = False  # whether it runs on the lower bounds of the dependencies, in an environment of their own


_PYTEST = "-m pytest -n 2 --dist worksteal"
TASKS = {
    "run": Task(
        purpose="cluster the RNA data; --download fetches the real files",
        commands=["-m pipelines.cluster configs/rna.yaml"],
    ),
    "test": Task(purpose="run the tests; -k lloyd picks some", commands=[_PYTEST], extras=("test",)),
    "paper": Task(purpose="run the paper's experiments", commands=["-m pipelines.experiment configs/paper/*.yaml"]),
    "lint": Task(
        purpose="ruff, strict mypy and the direction of imports",
        commands=["-m ruff check .", "-m ruff format --check .", "-m mypy", ".ci/check_imports.py"],
        extras=("dev",),
    ),
    "package": Task(purpose="build, install and run the wheel", commands=[".ci/check_wheel.py"], extras=("dev",)),
    "lowest": Task(
        purpose="run the tests on the lower bounds of the dependencies",
        commands=[_PYTEST],
        extras=("test",),
        lowest=True,
    ),
    "install": Task(purpose="only install all that the others need", commands=[], extras=("test", "dev")),
}


class SetupError(Exception):
    """The environment cannot be made."""


def _call(*command: str | Path, quiet: bool = False) -> int:
    """Modules are compiled as they are first imported, which is far quicker than all at once."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    output = subprocess.DEVNULL if quiet else None
    with subprocess.Popen(command, cwd=ROOT, env=variables, stdout=output, stderr=output) as process:
        try:
            return process.wait()
        except KeyboardInterrupt:
            process.wait()  # it got the interrupt too, and has to clear up
            raise


@dataclass(frozen=True)
class Environment:
    folder: Path
    oldest: tuple[int, int]  # the Python that it must have at least
    lowest: bool = False

    @property
    def python(self) -> Path:
        return self.folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    def works(self) -> bool:
        """It does not if its Python is too old, was uninstalled, or is that of another system."""
        try:
            return _call(self.python, "-c", f"import sys; sys.exit(sys.version_info < {self.oldest})", quiet=True) == 0
        except OSError:
            return False

    def provide(self, extras: tuple[str, ...]) -> None:
        """Make the environment or bring it up to date. A new one is removed again unless it gets complete."""
        if self.works():
            self._install(extras)
            return
        if (self.folder / "pyvenv.cfg").is_file():
            print(f"The Python in {self.folder} is too old or gone, so that environment is made anew.", flush=True)
            shutil.rmtree(self.folder)
        elif self.folder.exists() and (self.folder.is_file() or any(self.folder.iterdir())):
            raise SetupError(f"{self.folder} is in the way, and is no virtual environment. Move it, or set VENV.")
        try:
            if _call(sys.executable, "-m", "venv", self.folder):
                raise SetupError("Python could not make a virtual environment. On Debian: apt install python3-venv")
            self._install(extras)
        except BaseException:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

    def _install(self, extras: tuple[str, ...]) -> None:
        """A mark for each part tells what it was installed from, so pip runs only after that has changed."""
        origin = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
        marks = [self.folder / f"installed-{part}" for part in ("project", *extras)]
        if all(mark.is_file() and mark.read_text() == origin for mark in marks):
            return
        print(f"Installing into {self.folder}. That takes a minute or two, once.", flush=True)
        if _call(self.python, "-m", "pip", "--version", quiet=True):  # uv makes environments without it
            _call(self.python, "-m", "ensurepip")
        options = ["--quiet", "--no-compile", "--disable-pip-version-check"]
        if self.lowest:
            bounds = subprocess.check_output([sys.executable, ROOT / ".ci" / "lowest.py"])
            (self.folder / "constraints.txt").write_bytes(bounds)
            options += ["--constraint", str(self.folder / "constraints.txt")]
        project = f".[{','.join(extras)}]" if extras else "."
        if _call(self.python, "-m", "pip", "install", *options, "--editable", project):
            raise SetupError("pip could not install the dependencies, for the reason above. The same command retries.")
        for mark in marks:
            mark.write_text(origin)


def _usage() -> str:
    lines = [f"  {name:<9}{task.purpose}" for name, task in TASKS.items()]
    return "\n".join(["usage: do.py TASK [ARGUMENTS]", "", *lines])


def _run(task: Task, arguments: list[str], environment: Environment) -> int:
    if task.lowest:
        folder = environment.folder.with_name(f"{environment.folder.name}-lowest")
        environment = dataclasses.replace(environment, folder=folder, lowest=True)
    environment.provide(task.extras)
    for command in task.commands:
        own = arguments if command == task.commands[-1] else []
        if code := _call(environment.python, *command.split(), *own):
            return code
    return 0


def main(arguments: list[str], oldest: tuple[int, int]) -> int:
    """Returns the exit code."""
    if not arguments or arguments[0] not in TASKS:
        print(_usage())
        return 0 if arguments in (["-h"], ["--help"]) else 2
    environment = Environment(folder=ROOT / (os.environ.get("VENV") or ".venv"), oldest=oldest)
    try:
        return _run(TASKS[arguments[0]], arguments[1:], environment)
    except (SetupError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
