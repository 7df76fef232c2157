"""The `Refinement` dashboard."""

from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD, EBSDMasterPattern
from matplotlib.figure import Figure

from tmwidgets.dashboards import controls
from tmwidgets.dashboards.panel import Panel
from tmwidgets.dashboards.refinement_model import ITERATIONS, RefinementModel
from tmwidgets.dashboards.subject import subject_of
from tmwidgets.indexing.methods import REFINERS
from tmwidgets.studies import Study


class Refinement(Panel[RefinementModel]):
    """Step through the iterations on one pattern, with its XCF and log-polar views.

    Parameters
    ----------
    signal
        Background-corrected patterns to choose from. The default is a simulated one.
    master, detector
        As for `PeakWidth`.
    """

    def __init__(
        self,
        signal: EBSD | None = None,
        master: EBSDMasterPattern | None = None,
        detector: EBSDDetector | None = None,
    ) -> None:
        model = RefinementModel(subject_of(signal, master, detector))
        super().__init__(model, "Refinement")
        sliders = [
            controls.slider(model, f"offset_{a}", f"Start: {a} (°)", -8, 8, 0.5) for a in "xyz"
        ]
        sliders.append(controls.slider(model, "iteration", "Iteration", 0, ITERATIONS, 1))
        sliders.append(controls.slider(model, "noise", "Noise (σ)", 0, 8, 0.5))
        if model.points > 1:
            sliders.append(controls.slider(model, "point", "Point", 0, model.points - 1, 1))
        self._lay_out(
            controls.row(
                *sliders, controls.choice(model, "refinement", "Refinement", list(REFINERS))
            ),
            self._canvas("Refinement", self._draw, size=(8.4, 3.9)),
            controls.readout(model, "result", self._numbers),
        )
        model.refresh()

    @property
    def result(self) -> Study | None:
        """Every iteration, as `tmwidgets.studies.refinement_steps` gives them."""
        return self._model.result

    def _draw(self, figure: Figure) -> None:
        self._model.result.plot(figure, iteration=self._model.settings.iteration)

    def _numbers(self) -> str:
        at, table = self._model.settings.iteration, self._model.result.table
        return (
            f"Iteration {at}: error {table['Error (°)'][at]:.3f}°, score {table['Score'][at]:.3f}, "
            f"XCF peak height {table['XCF peak height'][at]:.3f}"
        )
