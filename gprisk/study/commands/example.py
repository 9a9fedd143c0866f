"""The example studies that come with the package."""

import shutil
from pathlib import Path

from gprisk.errors import InputError, check_choice

EXAMPLES = {"opamp": "assess", "sram": "assess", "mirror": "run", "sizing": "run"}
"""Each example, with the command to try first. One that is to be run does not name its table."""

PATTERNS = ("*.toml", "*.csv", "*.in")


def write_example(name: str, folder: Path) -> Path:
    """Copy an example into `folder`, and return its study file. Nothing there is overwritten."""
    check_choice("example", name, EXAMPLES)
    package = Path(__file__).parents[2]
    home = next(place for place in (package, package.parent) if (place / "examples").is_dir())
    files = [file for pattern in PATTERNS for file in (home / "examples" / name).glob(pattern)]
    for taken in (folder / file.name for file in files if (folder / file.name).exists()):
        raise InputError(f"{taken}: it exists already. Remove it, or choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(
            f"{folder}: it cannot be written ({error.strerror}). Choose another folder."
        ) from None
    return folder / f"{name}.toml"
