"""Dividing a scan into rectangles of patterns, by a byte budget."""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tmwidgets.maps.inputs import Patterns

Chunk = tuple[slice, ...]

CHUNK_BYTES = 8 * 2**20
# Dask may compute a whole block for each part of it, so blocks up to this size are not split.
LARGEST_BLOCK_BYTES = 48 * 2**20


def chunk_sizes(
    data: Patterns, most_points: int | None = None, batch_size: int = 1
) -> tuple[tuple[int, ...], ...]:
    """Dask-style sizes along the scan's axes: the data's own blocks, merged or split to suit.

    A chunk may exceed the budget to fill one batch of its solver, which must hold as much anyway.
    """
    scan = data.shape[:-2]
    pattern_bytes = math.prod(data.shape[-2:]) * data.dtype.itemsize
    affordable = max(CHUNK_BYTES // pattern_bytes, batch_size)
    wanted = limit = min(affordable, most_points or math.prod(scan))
    if isinstance(data, da.Array):
        blocks, limit = data.chunks[:-2], max(1, LARGEST_BLOCK_BYTES // pattern_bytes)
    else:
        blocks = tuple((size,) for size in scan)
    is_whole = math.prod(map(max, blocks)) <= limit
    sizes: list[tuple[int, ...]] = []
    for axis in reversed(range(len(scan))):
        taken = math.prod(map(max, sizes))
        outer = math.prod(map(max, blocks[:axis])) if is_whole else 1
        sizes.insert(0, _regrouped(blocks[axis], max(1, wanted // taken // outer), not is_whole))
    return tuple(sizes)


def plan(data: Patterns, most_points: int | None = None, batch_size: int = 1) -> list[Chunk]:
    axes = chunk_sizes(data, most_points, batch_size)
    edges = (pairwise(np.cumsum((0, *sizes)).tolist()) for sizes in axes)
    return list(product(*([slice(*pair) for pair in axis] for axis in edges)))


def even_parts(count: int, most: int) -> list[slice]:
    """The fewest slices, of about one size and none longer than ``most``, that cover ``count``."""
    parts = -(-count // most)
    return [slice(part * count // parts, (part + 1) * count // parts) for part in range(parts)]


def points_in(chunk: Chunk, scan: tuple[int, ...]) -> NDArray[np.intp]:
    """The flat indices of a chunk's points, row by row."""
    points = np.zeros((), dtype=np.intp)
    for part, size in zip(chunk, scan, strict=True):
        points = points[..., None] * size + np.arange(part.start, part.stop)
    return points.ravel()


def describe(chunk: Chunk) -> str:
    names = ("rows", "columns") if len(chunk) == 2 else ("points",) * len(chunk)
    parts = (f"{name} {s.start} to {s.stop - 1}" for name, s in zip(names, chunk, strict=True))
    return ", ".join(parts) or "the pattern"


def _regrouped(blocks: Sequence[int], wanted: int, may_split: bool) -> tuple[int, ...]:
    sizes: list[int] = []
    for block in blocks:
        if may_split and block > wanted:
            edges = np.linspace(0, block, -(-block // wanted) + 1).astype(int)
            sizes += np.diff(edges).tolist()
        elif sizes and sizes[-1] + block <= wanted:
            sizes[-1] += block
        else:
            sizes.append(block)
    return tuple(sizes)
