"""Small matrix products that stay in the cache.

BLAS would pack each small operand anew, and its rounding may depend on the batch. Here a
pattern's result depends on that pattern alone.
"""

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.compiled import helper, kernel
from tmwidgets.core.simd import LANES, aligned, aligned_zeros, broadcast, load, padded, splat, store

ROW_BLOCK = 4


@helper
def multiply(left: NDArray, right: NDArray, out: NDArray) -> None:
    """``out = left @ right``. The rows of ``out`` come in fours, and its columns in tiles."""
    depth, stride, width = right.shape[0], left.shape[1], right.shape[1]
    for column in range(0, width, 2 * LANES):
        for row in range(0, out.shape[0], ROW_BLOCK):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0)
            for k in range(depth):
                first = load(right, k * width + column)
                second = load(right, k * width + column + LANES)
                a = broadcast(left, row * stride + k)
                b = broadcast(left, (row + 1) * stride + k)
                c = broadcast(left, (row + 2) * stride + k)
                d = broadcast(left, (row + 3) * stride + k)
                a0, a1 = a0 + a * first, a1 + a * second
                b0, b1 = b0 + b * first, b1 + b * second
                c0, c1 = c0 + c * first, c1 + c * second
                d0, d1 = d0 + d * first, d1 + d * second
            at = row * width + column
            store(out, at, a0)
            store(out, at + LANES, a1)
            store(out, at + width, b0)
            store(out, at + width + LANES, b1)
            store(out, at + 2 * width, c0)
            store(out, at + 2 * width + LANES, c1)
            store(out, at + 3 * width, d0)
            store(out, at + 3 * width + LANES, d1)


class Separable:
    """The linear map ``rows @ image @ columns.T`` on padded images."""

    def __init__(self, rows: NDArray, columns: NDArray) -> None:
        self.shape = (len(rows), len(columns))
        self.left = aligned(rows, (padded(len(rows), ROW_BLOCK), padded(rows.shape[1], ROW_BLOCK)))
        self.right = aligned(columns.T, (columns.shape[1], padded(len(columns))))

    def __call__(self, images: NDArray[np.float32]) -> NDArray[np.float32]:
        out = aligned_zeros(len(images), len(self.left), self.right.shape[1])
        scratch = aligned_zeros(len(self.left), images.shape[2])
        _apply_to_each(self.left, images, self.right, scratch, out)
        return out


@kernel
def _apply_to_each(
    left: NDArray, images: NDArray, right: NDArray, scratch: NDArray, out: NDArray
) -> None:
    for index in range(len(images)):
        multiply(left, images[index], scratch)
        multiply(scratch, right, out[index])
