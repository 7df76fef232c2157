"""The `Sampling` dashboard."""

import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD, EBSDMasterPattern
from matplotlib.figure import Figure

from tmwidgets.dashboards import controls
from tmwidgets.dashboards.panel import Panel
from tmwidgets.dashboards.sampling_model import PATTERNS, TARGET, SamplingModel
from tmwidgets.dashboards.subject import subject_of
from tmwidgets.indexing.methods import REFINERS, SEARCHES
from tmwidgets.plot import curves, style
from tmwidgets.studies import Study, success


class Sampling(Panel[SamplingModel]):
    """Which sampling frequency do my phase and my detector need?

    It shows the library's grid, size and cost, and `tmwidgets.studies.success_rate` with its
    recommendation. The parameters are those of `PeakWidth`.
    """

    def __init__(
        self,
        signal: EBSD | None = None,
        master: EBSDMasterPattern | None = None,
        detector: EBSDDetector | None = None,
    ) -> None:
        model = SamplingModel(subject_of(signal, master, detector))
        super().__init__(model, "Sampling")
        self._lay_out(
            controls.row(
                controls.slider(model, "sampling", "Sampling (°)", 1, 15, 0.5),
                controls.slider(model, "noise", "Noise (σ)", 0, 15, 0.5),
            ),
            controls.row(
                controls.choice(model, "search", "Search", list(SEARCHES)),
                controls.choice(model, "refinement", "Refinement", list(REFINERS)),
            ),
            self._canvas("Sampling", self._draw, size=(8.4, 3.0)),
            controls.readout(model, "result", self._numbers),
        )
        model.refresh()

    @property
    def result(self) -> Study | None:
        """The success rate and cost of each sampling frequency so far, and ``recommended``."""
        return None if self._model.result is None else self._model.result.study

    def _draw(self, figure: Figure) -> None:
        row, directions, study = self._model.result
        grid, rates, times = figure.subplots(1, 3)
        directions = directions[directions[:, 2] >= 0]
        x, y = (directions[:, :2] / (1 + directions[:, 2:])).T
        grid.scatter(
            x, y, s=np.clip(1500 / len(x), 0.2, 20), color=style.CURVE_COLORS[0], linewidths=0
        )
        grid.set_aspect("equal", adjustable="datalim")
        curves.label(grid, "Stereographic x", "Stereographic y", "The grid's directions")
        success.draw_success(study, rates, times)
        for ax in (rates, times):
            ax.axvline(row[success.X], color=style.CURVE_COLORS[1], linewidth=1)

    def _numbers(self) -> str:
        row, _, study = self._model.result
        (best,) = study.recommended.values()
        advice = f"Recommended: {best:g}°, the sparsest that reaches {TARGET:g}%."
        if len(study.table[success.X]) == 1:
            advice = "The recommendation follows."
        elif np.isnan(best):
            advice = f"None reaches {TARGET:g}% at this noise. Try another method."
        return (
            f"At {row[success.X]:g}°: {row['Library entries']:,} library entries in "
            f"{row['Library memory (MB)']:,.1f} MB, {row[success.TIME]:.2f} ms per pattern on one "
            f"core, and {row[success.SUCCESS]:.0f}% of {PATTERNS} patterns right.\n{advice}"
        )
