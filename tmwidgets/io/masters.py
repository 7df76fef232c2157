"""Master patterns from files, names and crystal structures."""

import os
from pathlib import Path

from kikuchipy.signals import EBSDMasterPattern

from tmwidgets.io.sht import load_sht


def load_master_pattern(
    source: str | os.PathLike[str], *, energy: float | None = None
) -> EBSDMasterPattern:
    """Load a ``.sht`` master pattern in the Lambert projection, with both hemispheres."""
    return load_sht(Path(source), energy)
