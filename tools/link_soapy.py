"""Make the system's SoapySDR binding importable in the virtual environment that runs this script.

    .venv/bin/python tools/link_soapy.py

The binding is not on PyPI. Only its two files are linked, because the folder that holds them is full
of unrelated system packages. Where there is no binding for this version of Python, nothing happens.
"""

import sys
import sysconfig
from collections.abc import Iterable
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path

_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
SYSTEM_FOLDERS = [Path("/usr/lib/python3/dist-packages")] + [
    Path(library, _PYTHON, packages)
    for library in ("/usr/local/lib", "/usr/lib", "/usr/lib64", "/opt/homebrew/lib")
    for packages in ("dist-packages", "site-packages")
]


def link_binding(folders: Iterable[Path], site_packages: Path) -> None:
    """Link the first binding in `folders` that this interpreter can load into `site_packages`."""
    for folder in folders:
        for suffix in EXTENSION_SUFFIXES:
            files = [folder / f"_SoapySDR{suffix}", folder / "SoapySDR.py"]
            if all(file.is_file() for file in files):
                for file in files:
                    (site_packages / file.name).unlink(missing_ok=True)
                    (site_packages / file.name).symlink_to(file)
                return


if __name__ == "__main__" and sys.prefix != sys.base_prefix and find_spec("SoapySDR") is None:
    link_binding(SYSTEM_FOLDERS, Path(sysconfig.get_path("platlib")))
