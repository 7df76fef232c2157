"""The paper's refinement step: shifts give two rotations, and a log-polar XCF gives the third."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tmwidgets.core import rotations
from tmwidgets.core.projection import project
from tmwidgets.core.remapping import remap
from tmwidgets.core.screen import Batch, normalise
from tmwidgets.core.simd import aligned, padded
from tmwidgets.core.sphere import Texture
from tmwidgets.core.xcf import Correlator, Square, subpixel_peak

# As in the paper: three windows, from 10 pixels of 128 outward.
WINDOWS = 3
INNER_RADIUS = 10 / 128
# Twice the paper's sampling frequency. A peak further out belongs to a pseudo-symmetry.
LARGEST_TURN = np.radians(15)


class Spectra(NamedTuple):
    """Patterns as both correlations take them."""

    cartesian: NDArray[np.complex64]
    log_polar: NDArray[np.complex64]


class Step(NamedTuple):
    """One iteration: where it ends, the shifts (pixels) and turns (radians), and the XCF peaks."""

    attitudes: NDArray[np.float64]
    shifts: NDArray[np.float64]
    turns: NDArray[np.float64]
    peak_heights: NDArray[np.float64]


class LogPolar:
    """Refines attitudes against patterns on a `Square`."""

    def __init__(self, square: Square, correlator: Correlator) -> None:
        self.square, self.correlator = square, correlator
        size = square.size
        count = WINDOWS * max(2, size // 8)
        self.radii = np.geomspace(INNER_RADIUS * size, size / 2 - 1, count)
        self.angles = np.linspace(0, 2 * np.pi, padded(2 * size), endpoint=False)
        unit = np.stack([np.cos(self.angles), -np.sin(self.angles)])[:, None]
        self._points = aligned((size - 1) / 2 + self.radii[:, None] * unit)
        harmonics = np.arange(len(self.angles) // 2 + 1)
        cycles = harmonics * size / (2 * np.pi * self.radii[:, None])
        self._filter = correlator.band.response(cycles, size)

    def transform(self, images: NDArray[np.float32]) -> NDArray[np.float32]:
        """Images (n, log radius, angle) about the screen's centre; angles run anticlockwise."""
        return remap(images, self.square.grid, np.eye(3), self._points)

    def spectra(self, images: NDArray[np.float32]) -> Spectra:
        return Spectra(self.correlator.spectra(images), self.log_polar_spectra(images))

    def cartesian(self, batch: Batch) -> NDArray[np.complex64]:
        """A batch's spectra, which the search and the refiner share."""
        return batch.view(self.correlator.spectra, of=self.square)

    def log_polar_spectra(self, images: NDArray[np.float32]) -> NDArray[np.complex64]:
        """Band-passed along the angle, each window scaled to an autocorrelation of a third."""
        spectra = fft.rfft(self.transform(images), overwrite_x=True)
        spectra *= self._filter
        windows = spectra.view(np.float32).reshape(len(images), WINDOWS, -1)
        energy = 2 * WINDOWS / len(self.angles) * np.einsum("nwi,nwi->nw", windows, windows)
        windows /= np.sqrt(energy + 1e-30)[..., None]
        return spectra

    def templates(self, texture: Texture, attitudes: NDArray, sources: NDArray) -> NDArray:
        images = project(texture, self.square.grid, attitudes, sources)
        normalise(images, self.square.grid.pixels.live)
        return images

    def angular_xcf(self, patterns: NDArray, templates: NDArray) -> NDArray[np.float32]:
        """The windows' mean XCF along the angle, (n, angles), from log-polar spectra."""
        return fft.irfft((templates * patterns.conj()).sum(axis=1), len(self.angles))

    def step(
        self, texture: Texture, patterns: Spectra, attitudes: NDArray, sources: NDArray
    ) -> Step:
        heights, shifts = self.match(texture, patterns.cartesian, attitudes, sources)
        attitudes, turns = self.move(texture, patterns.log_polar, attitudes, sources, shifts)
        return Step(attitudes, shifts, turns, heights)

    def match(
        self, texture: Texture, patterns: NDArray, attitudes: NDArray, sources: NDArray
    ) -> tuple[NDArray, NDArray]:
        """A step's first half: the XCF's peak heights and shifts, for Cartesian spectra."""
        templates = self.correlator.spectra(self.templates(texture, attitudes, sources))
        return self.correlator.match(patterns, templates)

    def move(
        self,
        texture: Texture,
        patterns: NDArray,
        attitudes: NDArray,
        sources: NDArray,
        shifts: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """Its second half, for log-polar spectra: the new attitudes, and their turns."""
        attitudes = attitudes @ self.shifts_as_rotations(shifts, sources)
        templates = self.log_polar_spectra(self.templates(texture, attitudes, sources))
        turns = self.turns(patterns, templates)
        return attitudes @ rotations.from_vectors(turns[:, None] * self.axes(sources)), turns

    def shifts_as_rotations(self, shifts: NDArray, sources: NDArray) -> NDArray[np.float64]:
        """The paper's equation 7, without its assumption that the PC is the screen's centre."""
        half = shifts * self.square.grid.pitch / 2
        seen, expected = (self.square.rays(sources, offsets) for offsets in (half, -half))
        return rotations.from_vectors(np.cross(seen, expected))

    def turns(self, patterns: NDArray, templates: NDArray) -> NDArray[np.float64]:
        curves = self.angular_xcf(patterns, templates)
        near = np.cos(self.angles) >= np.cos(LARGEST_TURN)
        return subpixel_peak(curves, np.where(near, curves, -1).argmax(axis=1))[0] * self.angles[1]

    def axes(self, sources: NDArray) -> NDArray[np.float64]:
        """What a turn of the image about its centre is a rotation about."""
        return self.square.rays(sources)
