"""One chunk's work: read it, then index it. The same on a thread and on a Dask worker."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tmwidgets.indexing.chunks import Chunk
from tmwidgets.indexing.indexer import Indexer, Starts
from tmwidgets.indexing.inputs import Patterns


@dataclass
class Task:
    """``wanted`` picks patterns of the chunk; the rest have one entry for each that it picks."""

    chunk: Chunk
    patterns: Patterns
    wanted: NDArray[np.bool_]
    points: NDArray[np.intp]
    sources: NDArray[np.float64]
    starts: Starts | None


@dataclass
class Outcome:
    """Solutions for the flat indices ``points``, or else why the chunk could not be read."""

    chunk: Chunk
    points: NDArray[np.intp]
    solutions: NDArray[np.void] | None = None
    failure: str = ""


def perform(
    indexer: Indexer,
    task: Task,
    core: AbstractContextManager | None = None,
    is_cancelled: Callable[[], bool] = bool,
) -> Outcome | None:
    """Read, then index while holding ``core``, so that others may read meanwhile."""
    try:
        patterns = read(task.patterns)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file can raise anything
        return Outcome(task.chunk, task.points, failure=f"{type(error).__name__}: {error}")
    patterns = patterns.reshape(-1, *patterns.shape[-2:])
    if not task.wanted.all():
        patterns = patterns[task.wanted]
    parts = []
    batches = -(-len(patterns) // indexer.batch_size)
    with core or nullcontext():
        for batch in range(batches):
            if is_cancelled():
                return None
            part = slice(batch * len(patterns) // batches, (batch + 1) * len(patterns) // batches)
            starts = None if task.starts is None else task.starts.of(part)
            parts.append(indexer(patterns[part], task.sources[part], starts))
    return Outcome(task.chunk, task.points, np.concatenate(parts))


def read(patterns: Patterns) -> NDArray:
    """Compute on this thread alone: the runner supplies the threads."""
    if isinstance(patterns, da.Array):
        patterns = patterns.compute(scheduler="synchronous")
    return np.asarray(patterns)
