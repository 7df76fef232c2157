"""One chunk's work: read it, then solve it. The same on a thread and on a Dask worker."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tmwidgets.maps.fields import NOT_INDEXED
from tmwidgets.maps.inputs import Patterns
from tmwidgets.running.chunks import Chunk, even_parts
from tmwidgets.running.errors import PatternsChangedError
from tmwidgets.running.sampling_patterns import is_blank


class Solver(Protocol):
    """A pure function of a batch of patterns. It is called on many threads, and may be pickled."""

    batch_size: int

    def __call__(self, patterns: NDArray, /, *inputs: Any, **options: Any) -> NDArray[np.void]:
        """A record for each of the patterns (n, rows, columns), given each input's n rows."""


@dataclass
class Task:
    """``wanted`` picks patterns of the chunk; the rest have one entry for each that it picks."""

    chunk: Chunk
    patterns: Patterns
    wanted: NDArray[np.bool_]
    points: NDArray[np.intp]
    inputs: list[NDArray]


@dataclass
class Outcome:
    """Solutions for the flat indices ``points``, or else why the chunk could not be read.

    ``blank`` is True for the points whose patterns were blank, as a damaged image's is.
    """

    chunk: Chunk
    points: NDArray[np.intp]
    solutions: NDArray[np.void] | None = None
    failure: str = ""
    blank: NDArray[np.bool_] | None = None


def perform(
    solver: Solver,
    task: Task,
    core: AbstractContextManager | None = None,
    is_cancelled: Callable[[], bool] = bool,
) -> Outcome | None:
    """Read, then solve while holding ``core``, so that others may read meanwhile."""
    try:
        patterns = read(task.patterns)
    except (MemoryError, PatternsChangedError):
        raise
    except Exception as error:  # A damaged file can raise anything
        return Outcome(task.chunk, task.points, failure=f"{type(error).__name__}: {error}")
    patterns = patterns.reshape(-1, *patterns.shape[-2:])
    if not task.wanted.all():
        patterns = patterns[task.wanted]
    parts = []
    with core or nullcontext():
        for part in even_parts(len(patterns), solver.batch_size):
            if is_cancelled():
                return None
            parts.append(solver(patterns[part], *(values[part] for values in task.inputs)))
    solutions = np.concatenate(parts)
    blank = solutions["phases"][:, 0] == NOT_INDEXED
    blank[blank] = is_blank(patterns[blank])
    return Outcome(task.chunk, task.points, solutions, blank=blank)


def read(patterns: Patterns) -> NDArray:
    """Compute on this thread alone: the runner supplies the threads."""
    if isinstance(patterns, da.Array):
        patterns = patterns.compute(scheduler="synchronous")
    return np.asarray(patterns)
