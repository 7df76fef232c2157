"""A set-up, and how well it fits a sample. This is the one judge of "does it fit?"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from kikuchipy.detectors import EBSDDetector
from numpy.typing import NDArray

from tmwidgets.core.camera.pc_fitting import Poses
from tmwidgets.core.imaging.grid import viewpoints_from_pc
from tmwidgets.core.imaging.normalising import normalise
from tmwidgets.core.imaging.projection import project
from tmwidgets.core.imaging.screen import Batch
from tmwidgets.core.matching.bands import SIGNIFICANT
from tmwidgets.core.matching.explanation import Explanation
from tmwidgets.core.orientations import rotations
from tmwidgets.core.vector.simd import aligned_zeros
from tmwidgets.crystal.master import Master
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.indexer import Examination, Indexer
from tmwidgets.indexing.judge import Judge
from tmwidgets.indexing.settings import Method
from tmwidgets.maps.origins import copy_origins
from tmwidgets.setup import thresholds
from tmwidgets.setup.sample import Sample
from tmwidgets.setup.screening import Searchable

# In degrees. Patterns that are oriented more alike are of one grain.
SAME_GRAIN = 5.0
# What the score of a match that does not fit counts for, so that poor set-ups can still be ranked.
MISFIT_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class SetUp:
    """All that is needed to simulate a scan's patterns.

    Attributes
    ----------
    detector
        With its camera, if that is known, and with the origin of each of its values.
    masters
        One for each phase, each with its beam energy.
    flip, invert
        Whether the sample's patterns are still to be turned over, and their contrast inverted.
    """

    detector: EBSDDetector
    masters: Sequence[Master]
    flip: bool = False
    invert: bool = False

    @property
    def pc(self) -> NDArray[np.float64]:
        """The mean pattern centre (PC), in Bruker's convention."""
        return self.detector.pc_flattened.mean(axis=0)

    @property
    def viewpoint(self) -> NDArray[np.float64]:
        """The mean PC, in screen heights."""
        return viewpoints_from_pc(self.pc, self.detector.shape)

    def at(self, viewpoint: NDArray) -> Self:
        """With all of its PCs moved together, to this mean."""
        moved = self.detector.deepcopy()
        per_pc = viewpoints_from_pc(np.ones(3), moved.shape)
        moved.pc = moved.pc + (viewpoint - self.viewpoint) / per_pc
        copy_origins(self.detector, moved)
        return replace(self, detector=moved)

    def mirrored(self) -> Self:
        """With the PC where it would be for patterns that are upside down."""
        return self.at(self.viewpoint * (1, -1, 1) + (0, 1, 0))


class Evidence:
    """A sample, indexed under a set-up. Each measure is taken when it is first asked for."""

    def __init__(self, sample: Sample, set_up: SetUp) -> None:
        self.sample, self.set_up = sample, set_up
        self.turned = sample.turned(set_up.flip, set_up.invert)
        self.geometry = Geometry(set_up.detector, self.turned.mask)

    def under(self, set_up: SetUp) -> "Evidence":
        return Evidence(self.sample, set_up)

    @cached_property
    def batch(self) -> Batch:
        viewpoints = self.sample.viewpoints(self.set_up.detector)
        return self.geometry.screen.prepare(self.turned.patterns, viewpoints)[0]

    @cached_property
    def poses(self) -> Poses:
        """Each pattern's best match, however poor it is."""
        best = self._examined.found.table[:, 0]
        return Poses(best["attitude"], self.batch.viewpoints, best["score"].clip(0))

    @property
    def phases(self) -> NDArray[np.intp]:
        """The number of each best match's master."""
        return self._examined.found.table["phase"][:, 0].astype(np.intp)

    @property
    def significance(self) -> NDArray[np.float64]:
        """Each best match, in standard deviations of what noise gives."""
        return self._examined.significance

    @property
    def explanation(self) -> Explanation:
        """How much of each pattern's bands its best match and any second grain explain."""
        return self._examined.explanation

    @property
    def misfitting(self) -> NDArray[np.bool_]:
        """Which patterns have bands that their best match fits poorly."""
        return self._examined.is_doubtful

    @property
    def unexplained(self) -> NDArray[np.bool_]:
        """Which patterns a run would leave unindexed, as being of no given phase."""
        return self._examined.unexplained

    @cached_property
    def fitting(self) -> NDArray[np.bool_]:
        """Which patterns have a match that can be believed.

        A false match lines up a few bands, and another orientation as many of the rest.
        """
        seen = self.explanation
        is_alone = seen.second_grain_ratio < thresholds.LARGEST_SECOND_MATCH
        is_whole = seen.fidelity > thresholds.CLEAR_FIDELITY
        return (self.significance > SIGNIFICANT) & ~self.misfitting & (is_alone | is_whole)

    @property
    def banded(self) -> NDArray[np.bool_]:
        return (self.significance > SIGNIFICANT) | self.misfitting

    @property
    def shows_other_bands(self) -> bool:
        """Whether any pattern has bands that do not fit. At the best of many PCs, noise fits."""
        return bool((self.misfitting | self.unexplained).any())

    @property
    def fits_any(self) -> bool:
        return bool((self.significance[self.fitting] > thresholds.SURELY_SIGNIFICANT).any())

    @property
    def fits(self) -> bool:
        """Whether at least one of the phases is really there, at about this PC."""
        return self.fits_any and self.fitting.sum() > thresholds.FEWEST_FITTING * self.banded.sum()

    @property
    def fits_most(self) -> bool:
        """Whether most of the patterns that show bands fit."""
        return self.fits_any and 2 * self.fitting.sum() > self.banded.sum()

    @property
    def is_clear(self) -> bool:
        """Whether most patterns fit so well that no far-off set-up needs to be tried."""
        is_sure = self.has_grains or self.fidelity > thresholds.CLEAR_FIDELITY
        return bool(self.fitting.mean() > 0.5 and is_sure)

    @property
    def fidelity(self) -> float:
        """A good pattern's correlation with its match, were there no white noise."""
        return float(np.median(self.explanation.fidelity[self.best_rows]))

    @cached_property
    def merit(self) -> float:
        """What set-ups are ranked by. A master gains nothing by being as blurred as the camera."""
        weights = np.where(self.fitting, 1, MISFIT_WEIGHT)
        return float(np.mean(weights * self.correlations(self.set_up.masters)))

    @cached_property
    def best_rows(self) -> NDArray[np.intp]:
        """The patterns to learn from, in the sample's order: no boundary, and no other phase."""
        rows = np.flatnonzero(self.fitting | ~self.fitting.any())
        scores = self.poses.scores[rows]
        return rows[scores >= thresholds.GOOD_SCORE * np.quantile(scores, 0.8)]

    @property
    def has_grains(self) -> bool:
        """Whether enough grains fit for no trick of one orientation to explain it."""
        rows = self.best_rows
        grains = grains_of(self.poses.attitudes[rows], self.phases[rows], self.set_up.masters)
        return len(np.unique(grains)) >= thresholds.FEWEST_GRAINS

    def correlations(self, masters: Sequence[Master], rows: NDArray | None = None) -> NDArray:
        """Of the best matches as these masters show them, with the camera's blur allowed for."""
        rows = np.arange(len(self.batch)) if rows is None else rows
        best = Candidates(self._examined.found.table[:, :1])
        residuals = Judge(self.geometry, masters).residuals(self.batch.of(rows), best.of_rows(rows))
        return np.sqrt(residuals.explained)

    def templates(self, rows: NDArray[np.intp], poses: Poses) -> NDArray[np.float32]:
        """Normalised simulations of these patterns, each in its pose and of its best phase."""
        grid, phases = self.geometry.grid, self.phases[rows]
        templates = aligned_zeros(len(rows), *grid.padded_shape)
        for phase in np.unique(phases):
            own, texture = (
                poses.of(phases == phase),
                self.geometry.sharp(self.set_up.masters[phase]),
            )
            templates[phases == phase] = project(texture, grid, own.attitudes, own.viewpoints)
        normalise(templates, grid.pixels.live)
        return templates

    @cached_property
    def _examined(self) -> Examination:
        return Indexer(self.geometry, self.set_up.masters, Method()).examine(self.batch)


def grains_of(
    attitudes: NDArray, phases: NDArray, masters: Sequence[Searchable]
) -> NDArray[np.intp]:
    """A number from 0 for each pattern: the same for those that are oriented alike."""
    grains = np.full(len(phases), -1)
    while (free := np.flatnonzero(grains < 0)).size:
        first = free[0]
        free = free[phases[free] == phases[first]]
        symmetry = masters[phases[first]].symmetry
        angles = rotations.disorientation(attitudes[free], attitudes[first], symmetry)
        grains[free[angles < SAME_GRAIN]] = grains.max() + 1
    return grains
