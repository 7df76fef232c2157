"""Patterns on disk, as NumPy or Dask arrays.

A reader is a small picklable description of a file. It opens the file for each read and closes it
again, so a Dask worker reads its own chunks, no page stays mapped and no lock stays held.
"""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.array.core import getter, normalize_chunks
from dask.base import tokenize
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike, NDArray

from tmwidgets.running.errors import PatternsChangedError
from tmwidgets.running.stored import LOADED, reader_key
from tmwidgets.running.threads import core_count
from tmwidgets.support.cancelling import ThreadPool

# Large enough for a million small patterns to make a few hundred tasks, small enough for each of
# many threads to hold a few chunks.
CHUNK_BYTES = 8 * 2**20
# Skipping less than this between two patterns costs more than reading it.
MAX_GAP_BYTES = 4096
MISSING = -1


class Reader(Protocol):
    """Reads patterns by location, which is whatever suits the format: an offset, a row, a name."""

    @property
    def path(self) -> Path: ...

    def read(self, locations: NDArray) -> NDArray:
        """Patterns (n, rows, columns) at one or more locations, in the order given."""


@dataclass(frozen=True)
class FileStamp:
    """A file's size and the time of its last change, by which a later change is noticed."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)


@dataclass(frozen=True)
class Patterns:
    """Where each point's pattern is, row by row. -1, or an empty name, marks a missing one."""

    reader: Reader
    locations: range | NDArray
    screen: tuple[int, int]
    dtype: np.dtype
    flip: bool = False
    max_per_chunk: int = CHUNK_BYTES
    packed_together: int = 1  # How many must be unpacked to read one
    other_files: tuple[Path, ...] = ()  # That hold patterns, or link to them
    stamps: tuple[FileStamp, ...] = ()

    def __len__(self) -> int:
        return len(self.locations)

    @property
    def pattern_bytes(self) -> int:
        return math.prod(self.screen) * self.dtype.itemsize

    @property
    def per_chunk(self) -> int:
        return max(1, min(CHUNK_BYTES // self.pattern_bytes, self.max_per_chunk))

    def stamped(self) -> "Patterns":
        """These patterns, which from now on refuse to be read if their files change."""
        files = [path for path in (self.reader.path, *self.other_files) if path.is_file()]
        return replace(self, stamps=tuple(map(FileStamp.of, files)))

    def present(self) -> NDArray[np.bool_]:
        if isinstance(self.locations, range):
            return np.ones(len(self), dtype=bool)
        return self.locations != self._missing

    def take(self, order: NDArray) -> "Patterns":
        """These patterns in another order, in which -1 stands for a missing one."""
        if isinstance(self.locations, range):
            locations = self.locations.start + self.locations.step * order.astype(np.int64)
        else:
            locations = self.locations[order]
        locations[order == MISSING] = self._missing
        return replace(self, locations=locations)

    def run(self, start: int, stop: int) -> "Patterns":
        return replace(self, locations=self.locations[start:stop])

    def read(self) -> NDArray:
        """All the patterns, (n, rows, columns). Missing ones are zero."""
        count = self.packed_together * max(1, self.per_chunk // self.packed_together)
        try:
            if 0 < len(self) <= count and self.present().all():  # A chunk needs no second copy
                return np.require(self._found(), self.dtype, ["C", "A", "W"])
            data = np.zeros((len(self), *self.screen), self.dtype)

            def fill(start: int) -> None:
                part = self.run(start, start + count)
                if (present := part.present()).any():
                    data[start : start + count][... if present.all() else present] = part._found()

            with ThreadPool(core_count()) as pool:
                list(pool.map(fill, range(0, len(self), count)))
            return data
        finally:  # A file that was replaced may also fail to be read, which would hide the cause
            for stamp in self.stamps:
                if stamp.path.exists() and FileStamp.of(stamp.path) != stamp:
                    raise PatternsChangedError(stamp.path)

    def _found(self) -> NDArray:
        found = self.reader.read(np.asarray(self.locations)[self.present()])
        return found[:, ::-1] if self.flip else found

    def to_dask(self, shape: tuple[int, ...]) -> da.Array:
        """A lazy array (*shape, rows, columns) whose chunks are runs of consecutive points."""
        sizes = [self.per_chunk // math.prod(shape[axis + 1 :]) or 1 for axis in range(len(shape))]
        chunks = normalize_chunks((*sizes, -1, -1), (*shape, *self.screen))
        name = LOADED + self._token(shape)
        graph: dict[Any, Any] = {reader_key(name): _Unread(self, shape)}
        start = 0
        for block in itertools.product(*map(enumerate, chunks)):
            position, block_shape = zip(*block, strict=True)
            stop = start + math.prod(block_shape[:-2])
            # Dask folds later slices into a getter, so that one pattern costs one pattern's read.
            whole = tuple(slice(0, size) for size in block_shape)
            source = (f"source-{name}", *position)
            graph[source] = _LazyChunk(self.run(start, stop), block_shape)
            graph[name, *position] = (getter, source, whole)
            start = stop
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))

    @property
    def _missing(self) -> int | str:
        return "" if np.asarray(self.locations[:1]).dtype.kind == "U" else MISSING

    def _token(self, shape: tuple[int, ...]) -> str:
        locations = repr(self.locations) if isinstance(self.locations, range) else self.locations
        return tokenize(repr((self.reader, self.stamps)), locations, shape, self.screen, self.flip)


@dataclass(frozen=True, eq=False)
class _Unread:
    """Points of a ``scan`` of this shape, as `running.stored.without_dask` describes."""

    patterns: Patterns
    scan: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.scan, *self.patterns.screen)

    @property
    def dtype(self) -> np.dtype:
        return self.patterns.dtype

    def __getitem__(self, points: tuple[int | slice, ...]) -> "_Unread":
        flat = np.zeros((), np.intp)
        for axis, size in enumerate(self.scan):
            part = points[axis] if axis < len(points) else slice(None)
            flat = np.add.outer(flat * size, np.arange(size)[part])
        return _Unread(self.patterns.take(np.ravel(flat)), np.shape(flat))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return self.patterns.read().reshape(self.shape)


@dataclass(frozen=True, eq=False)
class _LazyChunk:
    """One chunk, as an array that reads only the patterns that it is asked for."""

    patterns: Patterns
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray:
        axes = len(self.shape) - 2
        if not all(isinstance(part, slice | int | np.integer) for part in index):
            return self.patterns.read().reshape(self.shape)[index]
        data = np.asarray(_Unread(self.patterns, self.shape[:axes])[index[:axes]])
        return data[(slice(None),) * (data.ndim - 2) + index[axes:]]


@dataclass(frozen=True)
class BinaryReader:
    """Uncompressed patterns by byte offset. Each is checked to start with ``prefix``."""

    path: Path
    screen: tuple[int, int]
    dtype: np.dtype
    prefix: bytes = b""

    @property
    def record_bytes(self) -> int:
        return len(self.prefix) + math.prod(self.screen) * self.dtype.itemsize

    def read(self, locations: NDArray) -> NDArray:
        size = self.record_bytes
        records = np.empty((len(locations), size), np.uint8)
        with self.path.open("rb") as file:
            for run in neighbours(locations, size + MAX_GAP_BYTES):
                offsets = locations[run] - locations[run[0]]
                is_packed = (np.diff(run) == 1).all() and (np.diff(offsets) == size).all()
                if is_packed:
                    span = records[run[0] : run[-1] + 1].reshape(-1)
                else:
                    span = np.empty(int(offsets[-1]) + size, np.uint8)
                file.seek(int(locations[run[0]]))
                if file.readinto(span.data) < span.size:
                    raise OSError(f"{self.path} ends before its patterns do: it is truncated.")
                if not is_packed:
                    records[run] = sliding_window_view(span, size)[offsets]
        if (records[:, : len(self.prefix)] != np.frombuffer(self.prefix, np.uint8)).any():
            raise OSError(f"{self.path} is damaged: a pattern's header differs from the first's.")
        return records[:, len(self.prefix) :].view(self.dtype).reshape(-1, *self.screen)


def consecutive(reader: BinaryReader, start: int, count: int) -> Patterns:
    """``count`` patterns that follow each other from byte ``start``."""
    offsets = range(start, start + count * reader.record_bytes, reader.record_bytes)
    return Patterns(reader, offsets, reader.screen, reader.dtype.newbyteorder("="))


def neighbours(locations: NDArray, reach: int) -> list[NDArray]:
    """Indices into ``locations``, sorted into runs that can each be read in one go."""
    order = np.argsort(locations, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(locations[order]) > reach) + 1)
