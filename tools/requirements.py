"""Prints requirements from pyproject.toml, so that pip can install them without building bromwich.

Each argument is "build", "run" or the name of an extra. With --oldest, floors become exact pins.
"""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
groups = settings["project"]["optional-dependencies"] | {
    "build": settings["build-system"]["requires"],
    "run": settings["project"]["dependencies"],
}
for name in sys.argv[1:]:
    for requirement in [] if name == "--oldest" else groups[name]:
        print(requirement.replace(">=", "==") if "--oldest" in sys.argv else requirement)
