"""Equispaced directions and orientations, one of each set of equivalents. Angles in radians."""

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.orientations import rotations

# On no symmetry axis. The sector is the directions that are nearer to it than to its equivalents.
_SECTOR_CENTRE = np.array([0.3137, 0.1573, 0.9364])


def directions(step: float, symmetry: NDArray, overlap: float = 0.0) -> NDArray[np.float64]:
    """Unit vectors (n, 3) on circles of latitude ``step`` apart, in the fundamental sector.

    The sector is widened by ``overlap`` steps, which closes the gaps along its seams.
    """
    circles = max(1, round(np.pi / step))
    polar = (np.arange(circles) + 0.5) * np.pi / circles
    counts = np.maximum(1, np.rint(2 * np.pi * np.sin(polar) / step)).astype(int)
    walls = _SECTOR_CENTRE - symmetry[1:] @ _SECTOR_CENTRE
    walls /= np.linalg.norm(walls, axis=1, keepdims=True)
    circle = np.repeat(np.arange(circles), counts)
    places = np.arange(len(circle)) - (np.cumsum(counts) - counts)[circle]
    azimuths, sines = (places + circle % 2 / 2) * 2 * np.pi / counts[circle], np.sin(polar)[circle]
    x, y = sines * np.cos(azimuths), sines * np.sin(azimuths)
    found = np.column_stack([x, y, np.cos(polar)[circle]])
    for wall in walls:  # The first few leave little for the rest
        found = found[found @ wall >= -overlap * step]
    return found if len(found) else _SECTOR_CENTRE[None] / np.linalg.norm(_SECTOR_CENTRE)


def direction_count(step: float, symmetry: NDArray) -> float:
    """About how many `directions` there are, without making them."""
    return 4 * np.pi / step**2 / len(symmetry)


def turn_count(step: float) -> int:
    return max(1, round(2 * np.pi / step))


def equispaced(step: float, symmetry: NDArray) -> NDArray[np.float64]:
    """The paper's S²×S¹ grid (n, 3, 3): z goes to each direction, with every turn about it."""
    count = turn_count(step)
    turns = rotations.from_vectors(np.outer(np.arange(count) * 2 * np.pi / count, (0, 0, 1)))
    return (rotations.from_z_to(directions(step, symmetry))[:, None] @ turns).reshape(-1, 3, 3)
