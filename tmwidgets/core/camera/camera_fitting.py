"""Fitting a viewpoint, its drift, a lens and the camera's response to a sample of patterns at once.

Each pass learns the response from the current templates (`camera_response`), forms every pattern's
normal equations with it (`gauss_newton`), and pools what they say of the viewpoint and the lens
(`pooling`). Each orientation then follows its own pattern.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.camera import pooling
from tmwidgets.core.camera.camera_response import Response
from tmwidgets.core.camera.pc_fitting import Poses, moved
from tmwidgets.core.camera.pooling import Choices, Estimates, Pooled
from tmwidgets.core.imaging.camera import Camera, Lens
from tmwidgets.core.imaging.grid import PixelGrid
from tmwidgets.core.imaging.projection import project
from tmwidgets.core.imaging.sphere import Texture
from tmwidgets.core.matching import gauss_newton
from tmwidgets.core.matching.gauss_newton import Limits, Normals, probes

# A pass leaves about a third of the error that it found.
LIMITS = Limits(passes=8, longest_step=0.05, tolerance=2e-4)
# The response starts from no blur and even contrast, so its first pass is repeated.
FIRST_LESSONS = 3
# The templates' slopes are most of the work, and serve until a parameter has moved the
# pattern by about half a pixel. A lens's terms move it a quarter as far as the others do.
NEAR = np.repeat([0.004, 0.016], [6, 2])


class FittedPatterns(NamedTuple):
    """The patterns of a sample, each roughly fitted.

    Attributes
    ----------
    images
        Normalised, on the screen's grid.
    textures
        Each one's master pattern.
    poses
        Each one's own attitude and viewpoint.
    offsets
        The part (n, 3) of each viewpoint's drift that is known beforehand.
    positions, grains
        As for `pooling.Estimates`, with the grains numbered from 0.
    """

    images: NDArray[np.float32]
    textures: Sequence[Texture]
    poses: Poses
    offsets: NDArray[np.float64]
    positions: NDArray[np.float64]
    grains: NDArray[np.intp]


class CameraFit(NamedTuple):
    """The result, with each pattern's pose and how far (n, 3) its own viewpoint is off."""

    camera: Camera
    pooled: Pooled
    poses: Poses
    residuals: NDArray[np.float64]


def fit(
    grid: PixelGrid,
    patterns: FittedPatterns,
    choices: Choices,
    passes: int = LIMITS.passes,
    each: Callable = map,
) -> CameraFit:
    """Fit what ``choices`` allows and the patterns support. ``each`` may map over threads."""
    comparison = _CameraComparison(grid, patterns, choices, each)
    start = np.zeros((len(patterns.images), 8))
    parameters, scores = gauss_newton.fit(
        comparison, start, LIMITS._replace(passes=passes), comparison.pool
    )
    pooled = comparison.pooled
    lens = comparison.lens(pooled.values[3:5]) if pooled.values[3:5].any() else None
    poses = Poses(*moved(grid, patterns.poses, parameters[:, :6]), scores)
    return CameraFit(comparison.response.camera(lens), pooled, poses, comparison.residuals)


class _CameraComparison:
    """The parameters are a change of pose, as `moved` takes it, and the lens's c₁ and c₂."""

    pooled: Pooled
    residuals: NDArray[np.float64]

    def __init__(
        self, grid: PixelGrid, patterns: FittedPatterns, choices: Choices, each: Callable
    ) -> None:
        self._map, self._slopes, self._slopes_at = each, list[NDArray](), np.zeros(8)
        self._grid, self._patterns, self._choices = grid, patterns, choices
        self.response = Response(grid, patterns.images, patterns.grains, each)
        self._lessons, self._grids = FIRST_LESSONS, dict[tuple[float, ...], PixelGrid]()
        height, width = np.multiply(grid.shape, grid.pitch).tolist()
        self._centre, self._radius = (width / 2, height / 2), min(width, height) / 2
        y, x = (np.argwhere(grid.live).T + 0.5) * grid.pitch
        squared = ((x - width / 2) ** 2 + (y - height / 2) ** 2) / self._radius**2
        # The zoom that is nearest, by least squares, to each of the lens's terms.
        self._zooms = np.array([np.average(squared**power, weights=squared) for power in (1, 2)])

    def lens(self, terms: NDArray) -> Lens:
        return Lens(self._centre, self._radius, (-float(self._zooms @ terms), *terms.tolist()))

    def scores(self, rows: NDArray[np.intp], parameters: NDArray) -> NDArray[np.float64]:
        simulated = self.response.simulate(self._each_template(rows, parameters))
        return np.einsum("ni,ni->n", simulated, self.response.whitened[rows]).astype(float)

    def normals(self, rows: NDArray[np.intp], parameters: NDArray) -> Normals:
        self._grids.clear()
        simulated = list(self.response.learn(self._each_template(rows, parameters), self._lessons))
        self._lessons = 1
        moves = (np.abs(parameters - self._slopes_at) / NEAR).max(axis=1)
        if not self._slopes or np.median(moves) >= 1:
            self._slopes = self._of_templates(self._changes, rows, probes(parameters))
            self._slopes_at = parameters.copy()
        return gauss_newton.by_slopes(
            zip(self.response.whitened, simulated, self._slopes, strict=True)
        )

    def _changes(self, templates: NDArray[np.float32]) -> NDArray[np.float32]:
        """Of one pattern's simulation, from its first template to each of the others."""
        simulated = self.response.simulate(templates)
        return simulated[1:] - simulated[0]

    def pool(self, normals: Normals, parameters: NDArray) -> NDArray[np.float64]:
        """The steps that take every pattern to the viewpoint and the lens that suit them all."""
        patterns, own = self._patterns, normals.without_first(3)
        current = parameters[:, 3:].copy()
        current[:, :3] += patterns.poses.viewpoints - patterns.offsets
        variances = np.maximum(1 - own.scores**2, 1e-5) / self.response.independent_pixels
        values, information = current + own.steps(), own.matrices / variances[:, None, None]
        estimates = Estimates(values, information, patterns.positions, patterns.grains)
        self.pooled = pooling.pool(estimates, self.response.shared_share, self._choices)
        common = self.pooled.at(patterns.positions)
        # Each pattern's own viewpoint, were it to share the lens.
        alone = normals.completed((common - current)[:, 3:])
        self.residuals = (current - common)[:, :3] + alone[:, 3:6]
        return normals.completed(common - current)

    def _each_template(self, rows: NDArray[np.intp], parameters: NDArray) -> NDArray[np.float32]:
        return np.concatenate(self._of_templates(np.asarray, rows, parameters[:, None]))

    def _of_templates(self, then: Callable, rows: NDArray[np.intp], trials: NDArray) -> list:
        """A function of each pattern's templates at several sets of parameters (n, m, 8)."""

        def work(
            row: int, grids: list[PixelGrid], attitudes: NDArray, viewpoints: NDArray
        ) -> NDArray:
            templates = np.empty((len(grids), *self.response.shape), np.float32)
            for grid in set(grids):
                alike, texture = [each is grid for each in grids], self._patterns.textures[row]
                images = project(texture, grid, attitudes[alike], viewpoints[alike])
                templates[alike] = grid.unpadded(images)
            return then(templates)

        poses = moved(self._grid, self._patterns.poses.of(rows[:, None]), trials[..., :6])
        grids = [[self._grid_through(*terms) for terms in own] for own in trials[..., 6:].round(9)]
        return list(self._map(work, rows, grids, *poses))

    def _grid_through(self, *terms: float) -> PixelGrid:
        if terms not in self._grids:
            live, lens = np.ones(self.response.shape, bool), self.lens(np.array(terms))
            self._grids[terms] = PixelGrid(live, self._grid.pitch, self.response.corner, lens)
        return self._grids[terms]
