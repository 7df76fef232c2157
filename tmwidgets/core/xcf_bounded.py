"""The XCF's peak against a whole library, as one matrix product.

Only low frequencies are kept, and the inverse transform is evaluated at small shifts alone, since
the nearest template is never far away.
"""

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.compiled import kernel
from tmwidgets.core.products import ROW_BLOCK, multiply
from tmwidgets.core.simd import LANES, TILE, aligned, aligned_zeros, load, maximum, padded, store
from tmwidgets.core.xcf import Correlator

# Cycles per screen. More would sharpen the peak about z, which a sparse library cannot afford.
BAND_LIMIT = 14
SHIFTS_PER_WAVE = 3.5
# Their shifted coefficients fit in the second-level cache.
PATTERNS_PER_PASS = 8


class BoundedXCF:
    """Peak heights over the shifts of up to ``reach`` pixels."""

    def __init__(self, correlator: Correlator, reach: float) -> None:
        self.correlator = correlator
        down, across = correlator.frequencies
        self._kept = (np.hypot(down, across) <= BAND_LIMIT) & (correlator.filter > 0)
        self._kept &= (across > 0) | (down > 0)
        self.depth = 2 * int(self._kept.sum())

        step = correlator.size / BAND_LIMIT / SHIFTS_PER_WAVE
        radius = max(min(reach, correlator.size / 4) / step, 1)
        lattice = np.indices((2 * int(radius) + 1,) * 2).reshape(2, -1).T - int(radius)
        self.shifts = step * lattice[np.hypot(*lattice.T) <= radius]
        repeated = np.resize(self.shifts, (padded(len(self.shifts), ROW_BLOCK), 2))
        cycles = repeated @ correlator.frequencies[:, self._kept] / correlator.size
        self._ramps = np.exp(2j * np.pi * cycles).astype(np.complex64)

    def coefficients(self, spectra: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """The kept part of each spectrum, (n, depth / 2), of unit norm."""
        kept = np.ascontiguousarray(spectra[:, self._kept])
        return kept / (np.linalg.norm(kept, axis=1, keepdims=True) + np.float32(1e-30))

    def as_tiles(self, coefficients: NDArray[np.complex64]) -> NDArray[np.float32]:
        """Templates' coefficients as `peaks` takes them: (tiles, depth, 32)."""
        rows = aligned(coefficients.view(np.float32), (padded(len(coefficients)), self.depth))
        return aligned(rows.reshape(-1, TILE, self.depth).swapaxes(1, 2))

    def peaks(self, patterns: NDArray[np.complex64], tiles: NDArray) -> NDArray[np.float32]:
        """(patterns, templates padded to whole tiles)."""
        peaks = aligned_zeros(len(patterns), len(tiles) * TILE)
        scratch = aligned_zeros(len(self._ramps), TILE)
        for start in range(0, len(patterns), PATTERNS_PER_PASS):
            part = slice(start, start + PATTERNS_PER_PASS)
            shifted = (patterns[part, None] * self._ramps).view(np.float32)
            _peaks(shifted, tiles, scratch, peaks[part])
        return peaks


@kernel
def _peaks(shifted: NDArray, tiles: NDArray, scratch: NDArray, peaks: NDArray) -> None:
    for tile in range(len(tiles)):
        for pattern in range(len(shifted)):
            multiply(shifted[pattern], tiles[tile], scratch)
            for lane in range(0, TILE, LANES):
                highest = load(scratch, lane)
                for shift in range(1, len(scratch)):
                    highest = maximum(load(scratch, shift * TILE + lane), highest)
                store(peaks, pattern * peaks.shape[1] + tile * TILE + lane, highest)
