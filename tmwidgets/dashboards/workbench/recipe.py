"""An analysis as plain values. Each step can be done, or written as the code that does it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD, EBSDMasterPattern
from numpy.typing import NDArray
from orix.crystal_map import CrystalMap

import tmwidgets as tm

BUILT_IN = "nickel (built in)"
EXAMPLE = {"shape": (40, 50), "noise": 1.0}


def arguments(*first: str, **options: Any) -> str:
    """A call's arguments, without those that are None. ``repr`` keeps a user's text a string."""
    return ", ".join([*first, *(f"{k}={v!r}" for k, v in options.items() if v is not None)])


@dataclass(frozen=True, eq=False)
class Source:
    """A path, a signal from the notebook, or None for the example."""

    given: Path | EBSD | None
    shape: tuple[int, ...] | None = None
    step: float | None = None

    @property
    def name(self) -> str:
        if isinstance(self.given, Path):
            return self.given.name
        return (
            "Simulated nickel"
            if self.given is None
            else self.given.metadata.General.title or "Your signal"
        )

    def load(self) -> EBSD:
        if isinstance(self.given, Path):
            return tm.load(self.given, shape=self.shape, step=self.step)
        return tm.data.polycrystal(**EXAMPLE) if self.given is None else self.given  # type: ignore[arg-type]

    def code(self) -> str:
        if isinstance(self.given, Path):
            return f"tm.load({arguments(repr(str(self.given)), shape=self.shape, step=self.step)})"
        return f"tm.data.polycrystal({arguments(**EXAMPLE)})" if self.given is None else "signal"


@dataclass(frozen=True, eq=False)
class Phase:
    """``source`` is a path or a name, or the number of a master from the notebook."""

    source: str | int
    energy: float | None
    master: EBSDMasterPattern

    @classmethod
    def load(cls, source: str, energy: float | None = None) -> "Phase":
        if source == BUILT_IN:
            return cls(source, None, tm.data.nickel_master())
        master = tm.load_master_pattern(source, energy=energy)
        path = Path(source).expanduser()
        return cls(str(path.resolve()) if path.is_file() else source, energy, master)

    @property
    def name(self) -> str:
        return str(self.master.phase.name or "unnamed phase")

    def code(self) -> str:
        if isinstance(self.source, int):
            return f"masters[{self.source}]"
        if self.source == BUILT_IN:
            return "tm.data.nickel_master()"
        return f"tm.load_master_pattern({arguments(repr(self.source), energy=self.energy)})"


@dataclass(frozen=True)
class Correction:
    """``blur`` and ``mask_radius`` are in per cent of the screen's width, and 0 is off."""

    static: bool
    blur: float
    mask_radius: float
    average_neighbours: bool
    flip: bool

    def options(self, screen: tuple[int, ...]) -> dict[str, Any]:
        dynamic = max(self.blur * screen[1] / 100, 1.0) if self.blur else False
        return {
            "static": self.static,
            "dynamic": dynamic,
            "average_neighbours": self.average_neighbours,
            "flip": self.flip,
        }

    def mask(self, screen: tuple[int, ...]) -> NDArray[np.bool_] | None:
        y, x = np.indices(screen) - (np.array(screen)[:, None, None] - 1) / 2
        return np.hypot(x, y) > self.mask_radius * screen[1] / 100 if self.mask_radius else None

    def apply(self, raw: EBSD) -> EBSD:
        screen = raw.data.shape[-2:]
        return tm.preprocess(raw, signal_mask=self.mask(screen), **self.options(screen))

    def code(self, screen: tuple[int, ...]) -> list[str]:
        lines = ["mask = None"]
        if self.mask_radius:
            lines = [
                f"y, x = np.indices({screen})",
                f"mask = np.hypot(x - {(screen[1] - 1) / 2}, y - {(screen[0] - 1) / 2}) > "
                f"{self.mask_radius * screen[1] / 100}",
            ]
        call = arguments("raw", "signal_mask=mask", **self.options(screen))
        return [*lines, f"corrected = tm.preprocess({call})"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fit, with what it started from."""

    start: "Geometry"
    correction: Correction
    phases: tuple[Phase, ...]
    detector: EBSDDetector


@dataclass(frozen=True)
class Geometry:
    """The file's detector or a fitted one, with these tilts, and moved to any given mean PC."""

    sample_tilt: float
    tilt: float
    pc: tuple[float, ...] | None = None
    calibration: Calibration | None = None

    def detector(self, raw: EBSD) -> EBSDDetector:
        detector = (raw if self.calibration is None else self.calibration).detector.deepcopy()
        detector.sample_tilt, detector.tilt = self.sample_tilt, self.tilt
        if self.pc is not None:
            detector.pc = detector.pc - detector.pc_average + self.pc
        return detector

    def code(self) -> list[str]:
        lines = [f"detector.sample_tilt, detector.tilt = {self.sample_tilt!r}, {self.tilt!r}"]
        if self.pc is not None:
            lines.append(f"detector.pc = detector.pc - detector.pc_average + {self.pc!r}")
        return lines


@dataclass(frozen=True)
class Method:
    search: str
    refinement: str | None
    sampling: float | None


@dataclass(frozen=True, eq=False)
class Repair:
    """Points under the cut-off, or not indexed, are indexed again with all of ``phases``."""

    measure: str
    cutoff: float
    sampling: float | None
    variants: bool
    phases: tuple[Phase, ...]

    def variant_rotations(self) -> list | None:
        return (
            [tm.studies.pseudo_symmetry(p.master).variants for p in self.phases]
            if self.variants
            else None
        )


def doubtful(xmap: CrystalMap, measure: str, cutoff: float) -> NDArray[np.bool_]:
    return ~(xmap.prop[measure] >= cutoff)


@dataclass(frozen=True)
class Recipe:
    source: Source
    correction: Correction
    geometry: Geometry
    phases: tuple[Phase, ...]
    method: Method
    repairs: tuple[Repair, ...] = ()

    @property
    def final_phases(self) -> tuple[Phase, ...]:
        return self.repairs[-1].phases if self.repairs else self.phases
