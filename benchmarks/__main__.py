"""Runs the named parts, or all, and writes each one's sections of docs/benchmarks.md."""

import argparse
import os
import platform
import re
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import psutil
from llvmlite import binding

from benchmarks.common import RELEASE, in_new_process, run_part

PARTS = (
    *("job", "waiting", "spherical", "speed", "mixtures"),
    *("set_up", "trust", "calibration", "phases", "simulation", "identification"),
    *("denoising", "strain", "overlaps", "measures", "large", "dashboards", "sampling", "paper"),
)
PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"


def introduction():
    packages = ("tmwidgets", "kikuchipy", "pyebsdindex", "nlopt", "numpy", "numba")
    return f"""# Benchmarks

`pip install ".[benchmark]" && python -m benchmarks` writes this page, and `python -m benchmarks job waiting --release CHECKOUT`
its first two parts. Each part is one run, with its peers in that run, on {psutil.cpu_count()} cores of a shared virtual machine ({platform.machine()},
`{binding.get_host_cpu_name()}`, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}), with Python {platform.python_version()}, {", ".join(f"{name} {version(name)}" for name in packages)}.
Times vary by a third from run to run on such a machine; ratios carry over to others better than rates do.
"""


def write(name, text):
    """Replace one part of the page. Each starts at a comment that names it."""
    _, *pieces = re.split(r"\n<!-- part: (\w+) -->\n", PAGE.read_text(encoding="utf-8"))
    parts = dict(zip(pieces[::2], pieces[1::2], strict=True)) | {name: text}
    sections = (f"\n<!-- part: {each} -->\n{parts[each]}" for each in PARTS if parts.get(each))
    PAGE.write_text(introduction() + "".join(sections), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--release", type=Path, help="a checkout of the last release, to compare")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}. Choose from {', '.join(PARTS)}")
    if options.release is not None:
        if not (options.release / "tmwidgets" / "__init__.py").is_file():
            parser.error(f"{options.release} is not a checkout of tmwidgets")
        os.environ[RELEASE] = str(options.release.resolve())
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts or PARTS:
            start = time.monotonic()
            # A Dask cluster leaves OMP_NUM_THREADS=1 behind, which would slow a later part's peer.
            write(name, text := in_new_process(run_part, name, Path(folder)))
            print(f"{text}\n({name}: {time.monotonic() - start:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
