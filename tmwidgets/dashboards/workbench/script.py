"""The Python script that repeats an analysis."""

from dataclasses import asdict

from tmwidgets import __version__
from tmwidgets.dashboards.workbench.recipe import Correction, Geometry, Phase, Recipe, arguments


class _Script:
    def __init__(self, screen: tuple[int, ...]) -> None:
        self.lines: list[str] = []
        self._screen = screen
        self._correction: Correction | None = None
        self._names: dict[Phase, str] = {}

    def masters(self, phases: tuple[Phase, ...]) -> str:
        """The list as code; each master is loaded where it is first needed."""
        for phase in phases:
            if phase not in self._names:
                self._names[phase] = f"master_{len(self._names) + 1}"
                self.lines.append(f"{self._names[phase]} = {phase.code()}")
        return f"[{', '.join(self._names[phase] for phase in phases)}]"

    def correct(self, correction: Correction) -> None:
        if correction != self._correction:
            self._correction = correction
            self.lines += correction.code(self._screen)

    def set_detector(self, geometry: Geometry) -> None:
        if (fit := geometry.calibration) is None:
            self.lines.append("detector = raw.detector.deepcopy()")
        else:
            self.set_detector(fit.start)
            self.correct(fit.correction)
            masters = self.masters(fit.phases)
            self.lines.append(
                f"detector = tm.calibrate(corrected, {masters}, detector, signal_mask=mask)"
            )
        self.lines += [
            line for line in geometry.code() if fit is None or line not in fit.start.code()[:1]
        ]


def script(recipe: Recipe, screen: tuple[int, ...], output: str) -> str:
    code, given = _Script(screen), "corrected, {}, detector, signal_mask=mask"
    code.lines += [f"raw = {recipe.source.code()}"]
    masters = code.masters(recipe.phases)
    code.lines += ["", "# The background and the detector"]
    code.set_detector(recipe.geometry)
    code.correct(recipe.correction)
    method = ", ".join(f"{name}={value!r}" for name, value in asdict(recipe.method).items())
    code.lines += ["", f"xmap = tm.index({given.format(masters)}, {method})"]
    for repair in recipe.repairs:
        code.lines += ["", "# Index the doubtful points again, and keep what scores higher"]
        masters = code.masters(repair.phases)
        options = [given.format(masters), "previous=xmap", "navigation_mask=trusted"]
        trusted = f"xmap.prop[{repair.measure!r}] >= {repair.cutoff!r}"
        code.lines.append(f"trusted = ({trusted}).reshape(raw.data.shape[:-2])")
        if repair.variants:
            code.lines.append(
                f"variants = [tm.studies.pseudo_symmetry(m).variants for m in {masters}]"
            )
            options.append("variants=variants")
        code.lines.append(f"xmap = tm.index({arguments(*options, sampling=repair.sampling)})")
    code.lines += ["", f"tm.save({output!r}, xmap)"]
    header = f'"""An EBSD analysis, written by tmwidgets {__version__}."""\n\n'
    if recipe.source.code() == "signal" or any("= masters[" in line for line in code.lines):
        header += (
            "# The workbench was given objects and not files. Name them `signal` and `masters` (a\n"
            "# list), and run this in that notebook with %run -i.\n"
        )
    imports = (
        "import numpy as np\n" * any("np." in line for line in code.lines)
        + "import tmwidgets as tm\n"
    )
    return header + imports + "\n" + "\n".join(code.lines) + "\n"
