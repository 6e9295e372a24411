"""Finds the `tidelog` command."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from ._errors import StartError


def find_binary() -> str:
    """The command that was installed with this package, or else the one on `PATH`."""
    for path in _installed():
        if path.is_file() and os.access(path, os.X_OK):
            return str(path)
    if found := shutil.which("tidelog"):
        return found
    raise StartError("the `tidelog` command was not installed with this package, nor is it on PATH")


def _installed() -> Iterator[Path]:
    from importlib.metadata import distributions  # Slow to import.

    site = Path(__file__).parent.parent
    # `pip install --target` puts it here, and records another path.
    yield site / "bin" / "tidelog"
    # An editable install has its record elsewhere than its source.
    for found in (*distributions(name="tidelog", path=[str(site)]), *distributions(name="tidelog")):
        for file in found.files or ():
            if file.name == "tidelog":
                yield Path(str(file.locate())).resolve()
