"""Print the lower bounds in pyproject.toml as pip constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [line for extra, lines in project["optional-dependencies"].items() if extra != "dev" for line in lines]
for line in sorted({*project["dependencies"], *extras}):
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
        print(f"{bound[1]}=={bound[2]}")
