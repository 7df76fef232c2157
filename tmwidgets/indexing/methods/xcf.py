"""``search="xcf"``: the paper's cross-correlation search."""

import numpy as np

from tmwidgets.core.screen import Batch
from tmwidgets.core.simd import TILE, aligned_zeros, padded
from tmwidgets.core.xcf_bounded import BoundedXCF
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.master import Master
from tmwidgets.indexing.methods.library import TemplateLibrary

DEFAULT_SAMPLING = 7.0  # The paper's, in degrees
# In samplings: the farthest that a direction can be from the grid, and a little.
LARGEST_SHIFT = 0.8


class XCFSearch(TemplateLibrary):
    """A bounded XCF against every template, then the full XCF against the best few."""

    def __init__(self, geometry: Geometry, master: Master, sampling: float | None) -> None:
        sampling = sampling or DEFAULT_SAMPLING
        pixel = geometry.square.grid.pixel_angle(geometry.source)
        self.bounded = BoundedXCF(geometry.correlator, LARGEST_SHIFT * np.radians(sampling) / pixel)
        super().__init__(geometry, master, sampling, 4 * self.bounded.depth)
        self._texture, self._log_polar = geometry.sharp(master), geometry.log_polar
        self._tiles = aligned_zeros(padded(self.size) // TILE, self.bounded.depth, TILE)
        for start, images in self.templates(master):
            spectra = geometry.correlator.spectra(images)
            tiles = self.bounded.as_tiles(self.bounded.coefficients(spectra))
            self._tiles[start // TILE : start // TILE + len(tiles)] = tiles

    def __call__(self, batch: Batch, count: int) -> Candidates:
        correlator, images = self.bounded.correlator, batch.view(self.square)
        own = correlator.spectra(images)
        redrawn = self.at_library_pc(batch)
        spectra = own if redrawn is images else correlator.spectra(redrawn)
        peaks = self.bounded.peaks(self.bounded.coefficients(spectra), self._tiles)
        candidates = self.best(batch, peaks, count)
        for column, present in zip(candidates.table.T, candidates.present.T, strict=True):
            templates = self._log_polar.templates(self._texture, column["attitude"], batch.sources)
            column["peak_height"] = correlator.match(own, correlator.spectra(templates))[0]
            column["score"][present] = column["peak_height"][present]
        return candidates.ranked()
