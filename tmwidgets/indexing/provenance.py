"""The record of how a map was made."""

from dataclasses import dataclass, field
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from tmwidgets import __version__

if TYPE_CHECKING:
    from kikuchipy.detectors import EBSDDetector
    from orix.crystal_map import CrystalMap


def current_versions() -> dict[str, str]:
    """The versions of the packages that decide a result."""
    others = {name: version(name) for name in ("kikuchipy", "orix", "numpy", "scipy", "numba")}
    return {"tmwidgets": __version__, **others}


@dataclass(frozen=True)
class Provenance:
    """How a map was made; found at ``xmap.provenance``.

    ``masters`` has one entry per phase (``name``, ``space_group``, ``energy``, ``source``,
    ``kinematical``, ``sha256``). All fields but the detector hold JSON types only.
    """

    detector: "EBSDDetector | None"
    masters: tuple[dict[str, Any], ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=current_versions)


def provenance_of(xmap: "CrystalMap") -> Provenance | None:
    """The map's record, or None for a map made elsewhere."""
    return vars(xmap).get("provenance")
