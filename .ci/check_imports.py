"""The `lint-imports` command, which has no module to run with `python -m`."""

from importlinter.cli import lint_imports_command

lint_imports_command()
