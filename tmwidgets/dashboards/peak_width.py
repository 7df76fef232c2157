"""The `PeakWidth` dashboard."""

import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD, EBSDMasterPattern
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tmwidgets.dashboards import controls
from tmwidgets.dashboards.panel import Panel
from tmwidgets.dashboards.peak_width_model import PeakWidthModel
from tmwidgets.dashboards.subject import subject_of
from tmwidgets.plot import curves
from tmwidgets.studies import Study, widths
from tmwidgets.studies.peaks import ANGLES, AXES, METHODS

PINNED = {"alpha": 0.4, "linewidth": 1}


class PeakWidth(Panel[PeakWidthModel]):
    """How wide is the correlation peak, and how wrong may the pattern centre be?

    Sliders set the PC error, the screen size, the XCF's filter and the noise. The upper curves are
    `tmwidgets.studies.peak_width`, and the lower ones `tmwidgets.studies.peak_width_sweep`.

    Parameters
    ----------
    signal
        It gives the detector; the patterns here are simulated.
    master
        The default is nickel's.
    detector
        The default is the signal's, or else the paper's.
    """

    def __init__(
        self,
        signal: EBSD | None = None,
        master: EBSDMasterPattern | None = None,
        detector: EBSDDetector | None = None,
    ) -> None:
        model = PeakWidthModel(subject_of(signal, master, detector))
        super().__init__(model, "Peak width")
        self._lines: dict[str, Line2D] = {}
        peaks = self._canvas("Correlation", self._draw_peaks, on="pins", size=(8.4, 2.05))
        sweep = self._canvas("FWHM", self._draw_sweep, on=("sweep", "pins"), size=(8.4, 1.9))
        model.listen("result", lambda: peaks.edit(self._move_lines))
        sliders = [
            controls.slider(model, f"pc_error_{a}", f"PC error {a}", -0.1, 0.1, 0.005) for a in AXES
        ]
        sliders += [
            controls.slider(model, "size", "Screen size", 24, 256, 1),
            controls.slider(
                model, "high_pass", "High-pass", 0, 10, 0.5, tooltip="Cycles per screen"
            ),
            controls.slider(
                model, "low_pass", "Low-pass", 12, 48, 1.0, tooltip="Cycles per screen"
            ),
            controls.slider(model, "noise", "Noise (σ)", 0, 10, 0.5),
        ]
        pins = (
            controls.button(model, "Pin curves", model.pin),
            controls.button(model, "Clear pins", model.clear_pins),
        )
        numbers = controls.readout(model, ("result", "pins"), self._numbers)
        self._lay_out(controls.row(*sliders, *pins), peaks, numbers, sweep)
        model.refresh()

    @property
    def result(self) -> Study | None:
        """The correlation curves and their FWHMs."""
        return self._model.result

    @property
    def sweep(self) -> Study | None:
        """The FWHMs against PC error and screen size."""
        return self._model.sweep

    def pin(self) -> None:
        """Keep the present curves, faintly, for comparison."""
        self._model.pin()

    def _draw_peaks(self, figure: Figure) -> None:
        for axis, ax in zip(AXES, widths.peak_axes(figure), strict=True):
            for number, method in enumerate(METHODS):
                name = f"{method} about {axis}"
                for pin in self._model.pins:
                    curves.curve(ax, ANGLES, pin.curves.table[name], number, "", **PINNED)
                self._lines[name] = curves.curve(ax, ANGLES, np.nan * ANGLES, number, method)
        figure.axes[-1].legend(fontsize="small", loc="upper right", frameon=False)
        self._move_lines()

    def _move_lines(self) -> None:
        if (result := self._model.result) is not None:
            for name, line in self._lines.items():
                line.set_ydata(result.table[name])

    def _draw_sweep(self, figure: Figure) -> None:
        axes = widths.sweep_axes(figure)
        for pin in self._model.pins:
            if pin.sweep is not None:
                widths.draw_sweep(pin.sweep, axes, **PINNED)
        if self._model.sweep is not None:
            lines = widths.draw_sweep(self._model.sweep, axes)
            shown = [line for line in lines if line.axes is axes[-1]]
            axes[-1].legend(handles=shown, fontsize="x-small", frameon=False, handlelength=1.5)

    def _numbers(self) -> str:
        shown = [] if self.result is None else [("FWHM about x, y, z", self.result)]
        shown += [(f"Pinned: {pin.settings.describe()}", pin.curves) for pin in self._model.pins]
        return "\n".join(f"{name}:  {_widths(study)}" for name, study in shown)


def _widths(study: Study) -> str:
    def degrees(method: str, axis: str) -> str:
        width = study.summary[f"{method} FWHM about {axis} (°)"]
        return f"{width:.1f}°" if np.isfinite(width) else "no peak"

    return ";  ".join(f"{m} {', '.join(degrees(m, axis) for axis in AXES)}" for m in METHODS)
