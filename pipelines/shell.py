"""Commands as the user's shell needs them written: a POSIX shell, PowerShell or cmd.exe."""

import contextlib
import functools
import os
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import Literal

Shell = Literal["posix", "powershell", "cmd"]
_PROGRAMS: dict[str, Shell] = {
    "cmd": "cmd",
    "powershell": "powershell",
    "pwsh": "powershell",
    "bash": "posix",
    "sh": "posix",
    "zsh": "posix",
}


@functools.cache
def current() -> Shell:
    """On Windows, the nearest shell among the processes that started this one."""
    if sys.platform == "win32":
        import psutil

        with contextlib.suppress(psutil.Error, OSError):
            for parent in psutil.Process().parents():
                if shell := _PROGRAMS.get(parent.name().lower().removesuffix(".exe")):
                    return shell
        return "cmd"
    return "posix"


def _quote_for_cmd(word: str) -> str:
    if word.count("%") > 1:  # %NAME% is expanded even in quotes, so each sign goes outside them, escaped
        return "^%".join(piece and _quote_for_cmd(piece) for piece in word.split("%"))
    if re.fullmatch(r"[\w\\/:.,=@+%-]+", word):
        return word
    doubled = re.sub(r'(\\+)("|$)', r"\1\1\2", word)  # or they would escape the quote that follows
    return '"' + doubled.replace('"', '""') + '"'


def _quote_for_powershell(word: str) -> str:
    if re.fullmatch(r"[\w\\/:.=+%-]+", word):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"  # it takes curly quotes for quotes too


def quote(word: str) -> str:
    """The word, such that the shell passes it on unchanged."""
    return {"posix": shlex.quote, "powershell": _quote_for_powershell, "cmd": _quote_for_cmd}[current()](word)


def join(*words: object) -> str:
    return " ".join(quote(str(word)) for word in words)


def short_path(path: Path) -> str:
    """Relative to the working directory, if it lies in there."""
    if not path.is_relative_to(Path.cwd()):
        return str(path)
    relative = str(path.relative_to(Path.cwd()))
    return os.path.join(".", relative) if relative.startswith(("-", "~")) else relative


def _program() -> list[str]:
    """The words that start mskm, also where its environment is not activated."""
    script = shutil.which(os.path.join(sysconfig.get_path("scripts"), "mskm.exe" if os.name == "nt" else "mskm"))
    on_path = shutil.which("mskm")
    if on_path and (script is None or os.path.samefile(on_path, script)):
        return ["mskm"]
    if script:
        return [short_path(Path(script)).removesuffix(".exe")]
    return [short_path(Path(sys.executable)), "-m", "pipelines"]


def mskm(*words: object) -> str:
    """A whole command to paste."""
    line = join(*_program(), *words)
    if current() == "powershell" and line.startswith("'"):
        return f"& {line}"  # or it would only print the quoted name
    return line


def path_argument(word: str) -> str:
    """cmd.exe passes on the single quotes that other shells need around a glob."""
    if os.name == "nt" and re.fullmatch("'.+'", word) and not os.path.exists(word):
        return word[1:-1]
    return word
