"""The result for each point, as one record. Checkpoints store these as they are."""

import numpy as np
from numpy.typing import NDArray

NOT_INDEXED = -1


def solution_type(keep_n: int) -> np.dtype:
    """``keep_n`` matches, best first; ``uncertainty`` (degrees) and ``margin`` are the best's."""
    return np.dtype(
        [
            ("quaternions", "<f8", (keep_n, 4)),
            ("phases", "<i2", (keep_n,)),
            ("scores", "<f4", (keep_n,)),
            ("peak_height", "<f4", (keep_n,)),
            ("uncertainty", "<f4"),
            ("margin", "<f4"),
        ]
    )


def unsolved(count: int, keep_n: int) -> NDArray[np.void]:
    blank = np.array(((1, 0, 0, 0), NOT_INDEXED, *[np.nan] * 4), solution_type(keep_n))
    return np.repeat(blank, count)
