"""``search="ndp"``: the normalised dot product, the paper's baseline (its equation 1)."""

import numpy as np

from tmwidgets.core.screen import Batch
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.master import Master
from tmwidgets.indexing.methods.library import TemplateLibrary

DEFAULT_SAMPLING = 2.5  # The paper's, in degrees


class NDPSearch(TemplateLibrary):
    def __init__(self, geometry: Geometry, master: Master, sampling: float | None) -> None:
        grid = geometry.square.grid
        super().__init__(geometry, master, sampling or DEFAULT_SAMPLING, 4 * grid.size)
        self._live = grid.pixels.live > 0
        self._templates = np.empty((self.size, grid.size), np.float32)
        for start, images in self.templates(master):
            self._templates[start : start + len(images)] = images[:, self._live]

    def __call__(self, batch: Batch, count: int) -> Candidates:
        scores = self.at_library_pc(batch)[:, self._live] @ self._templates.T
        return self.best(batch, np.ascontiguousarray(scores), count)
