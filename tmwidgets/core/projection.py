"""Patterns from a master pattern.

Within the numerics an *attitude* is the matrix that takes a vector from the detector's frame to
the crystal's.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core import simd
from tmwidgets.core.compiled import helper, kernel
from tmwidgets.core.grid import RUN, Grid, Pixels, Points
from tmwidgets.core.simd import LANES, load, splat, store
from tmwidgets.core.sphere import EXTENT, Texture


def project(
    texture: Texture, grid: Grid | Points, attitudes: NDArray, sources: NDArray
) -> NDArray[np.float32]:
    """Padded images, of arbitrary gain, for attitudes (n, 3, 3) and sources (n, 3) or (3,)."""
    images = simd.aligned_zeros(len(attitudes), *grid.padded_shape)
    sources = np.array(np.broadcast_to(sources, (len(attitudes), 3)), np.float64, order="C")
    _project(
        texture.table, grid.pixels, np.array(attitudes, np.float64, order="C"), sources, images
    )
    return images


@helper
def as_vectors(attitude: NDArray, source: NDArray) -> tuple:
    """An attitude and a source, each number in every lane, as ``look`` takes them."""
    g = attitude
    return (
        (splat(source[0]), splat(source[1]), splat(source[2] ** 2)),
        (splat(g[0, 0]), splat(g[0, 1]), splat(g[0, 2] * source[2])),
        (splat(g[1, 0]), splat(g[1, 1]), splat(g[1, 2] * source[2])),
        (splat(g[2, 0]), splat(g[2, 1]), splat(g[2, 2] * source[2])),
    )


@helper
def look(table: NDArray, view: tuple, screen_x: Any, screen_y: Any) -> tuple:
    """The master's value behind points on the screen, and its derivatives.

    Those are for turns of the rays about the crystal's x, y and z, per radian.
    """
    source, first, second, third = view
    right, up = screen_x - source[0], source[1] - screen_y
    x = first[0] * right + (first[1] * up + first[2])
    y = second[0] * right + (second[1] * up + second[2])
    z = third[0] * right + (third[1] * up + third[2])
    inverse = 1 / (simd.sqrt(right * right + (up * up + source[2])) + simd.absolute(z))
    u, v = x * inverse, y * inverse

    size = table.shape[1]
    centre, scale = splat((size - 1) / 2), splat((size - 1) / (2 * EXTENT))
    column, row = u * scale + centre, v * scale + centre
    left, top = simd.floor(column), simd.floor(row)
    index = (top + simd.where_less(z, 0, size, 0)) * size + left
    # Also turns NaN into a valid index, so that no input can read outside the table.
    index = simd.minimum(simd.maximum(index, 0), table.size - 2)
    top_left, bottom_left, top_right, bottom_right = simd.gather_quads(table, index)

    across, down = column - left, row - top
    top_slope, bottom_slope = top_right - top_left, bottom_right - bottom_left
    upper = top_left + across * top_slope
    by_row = bottom_left + across * bottom_slope - upper
    by_column = top_slope + down * (bottom_slope - top_slope)

    by_x, by_y = by_column * (scale * inverse), by_row * (scale * inverse)
    by_z = (by_x * u + by_y * v) * simd.where_less(z, 0, 1, -1)
    return upper + down * by_row, y * by_z - z * by_y, z * by_x - x * by_z, x * by_y - y * by_x


@kernel
def _project(
    table: NDArray, pixels: Pixels, attitudes: NDArray, sources: NDArray, images: NDArray
) -> None:
    x, y, live, runs = pixels
    for index in range(len(images)):
        view, image = as_vectors(attitudes[index], sources[index]), images[index]
        for start in runs:
            for at in range(start, start + RUN, LANES):
                store(image, at, look(table, view, load(x, at), load(y, at))[0] * load(live, at))
