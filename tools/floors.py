"""Print the oldest versions that pyproject.toml allows, as a constraints file for pip.

torch is left out unless `--with-torch` is given, because its download takes gigabytes.
"""

import argparse
import re
import tomllib
from pathlib import Path
from typing import Any

FOR_DEVELOPERS = ("bench", "docs", "lint", "test")
"""The extras that are not for users, and so promise nothing about old versions."""

FLOOR = re.compile(r"([\w.-]+)(?:\[[^]]*\])?[^;]*?>=\s*([\w.]+)")


def floors(project: dict[str, Any]) -> dict[str, str]:
    """Return the oldest version of each package that the project or a user's extra requires."""
    requirements = list(project["dependencies"])
    for extra, more in project["optional-dependencies"].items():
        requirements += [] if extra in FOR_DEVELOPERS else more
    found = {}
    for requirement in requirements:
        if (match := FLOOR.match(requirement)) is None:
            raise SystemExit(
                f'pyproject.toml: "{requirement}" has no oldest version to test. Add one with >=.'
            )
        found[match[1]] = match[2]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pyproject", type=Path)
    parser.add_argument("--with-torch", action="store_true")
    arguments = parser.parse_args()
    project = tomllib.loads(arguments.pyproject.read_text(encoding="utf-8"))["project"]
    for name, version in floors(project).items():
        if name != "torch" or arguments.with_torch:
            print(f"{name}=={version}")


if __name__ == "__main__":
    main()
