"""If the Python that runs this has torch, let a virtual environment use its packages.

What pip then installs in the environment hides the shared version, and never changes it. Unlike
`venv --system-site-packages`, this also works when the packages are in a virtual environment.
"""

import argparse
import site
import sysconfig
from importlib.util import find_spec
from pathlib import Path


def package_folders() -> list[str]:
    """Return the folders of this Python's packages, in the order in which it searches them."""
    folders = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    return [folder for folder in folders + site.getsitepackages() if Path(folder).is_dir()]


def share_with(environment: Path) -> None:
    """Add those folders to the end of the search path of an environment made by this Python."""
    base = str(environment)
    own = Path(sysconfig.get_path("purelib", "venv", {"base": base, "platbase": base}))
    lines = (f"import site; site.addsitedir({folder!a})\n" for folder in package_folders())
    (own / "shared-packages.pth").write_text("".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environment", type=Path)
    environment = parser.parse_args().environment
    if (torch := find_spec("torch")) is not None:
        print(f"{environment} uses the torch at {torch.origin}")
        share_with(environment)


if __name__ == "__main__":
    main()
