"""A file of finished chunks that a run appends to; docs/large-maps.md gives the format."""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from orix.crystal_map import CrystalMap

from tmwidgets.core.atomic import atomic_path, explained, require_writable
from tmwidgets.indexing import records
from tmwidgets.indexing.crystal_maps import from_solutions
from tmwidgets.indexing.fingerprint import differences
from tmwidgets.indexing.records import Record
from tmwidgets.indexing.solutions import solution_type, unsolved

MAGIC = b"tmwidgets checkpoint\n"
VERSION = 1
VERSION_FIELD = struct.Struct("<I")
BLOCK = struct.Struct("<QI")  # The length and the CRC-32 of what follows


class Checkpoint:
    """Opening one for a run creates it, or checks that it is this run's."""

    def __init__(self, path: str | os.PathLike[str], header: Record) -> None:
        self.path = Path(path).expanduser()
        self._header = json.loads(json.dumps(header))
        if self.path.is_dir():
            raise IsADirectoryError(f"The checkpoint {self.path} is a folder. Name a file.")
        if not self.path.exists() or self.path.stat().st_size == 0:
            with atomic_path(self.path) as scratch:
                block = _block(json.dumps(header).encode())
                scratch.write_bytes(MAGIC + VERSION_FIELD.pack(VERSION) + block)

    def restore(self, solutions: NDArray[np.void], done: NDArray[np.bool_]) -> None:
        """Fill in what is finished, and cut off a chunk that a crash left half written."""
        with self.path.open("rb") as file:
            stored = _read_header(file, self.path)
            if different := differences(stored["fingerprint"], self._header["fingerprint"]):
                raise ValueError(
                    f"The checkpoint {self.path} is from another run: {'; '.join(different)}. "
                    "Delete it to start again, or give another path."
                )
            end = _read_chunks(file, solutions, done)
        with explained(self.path), self.path.open("rb+") as file:
            file.truncate(end)
        require_writable(self.path, int(np.count_nonzero(~done)) * (solutions.itemsize + 8))

    def append(self, points: NDArray[np.intp], solutions: NDArray[np.void]) -> None:
        with explained(self.path), self.path.open("ab") as file:
            file.write(_block(points.astype("<i8").tobytes() + solutions.tobytes()))


def is_checkpoint(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_checkpoint(path: Path) -> tuple[CrystalMap, int]:
    """The map so far, and how many of its points are finished. The file is not changed."""
    with path.open("rb") as file:
        header = _read_header(file, path)
        layout = records.layout_from(header["layout"])
        provenance = records.provenance_from(header["provenance"])
        solutions = unsolved(layout.size, provenance.settings["keep_n"])
        done = np.zeros(layout.size, dtype=bool)
        _read_chunks(file, solutions, done)
    phases = [records.phase_from(record) for record in header["phases"]]
    return from_solutions(solutions, layout, phases, provenance), int(done.sum())


def _block(data: bytes) -> bytes:
    return BLOCK.pack(len(data), zlib.crc32(data)) + data


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    """Each whole block, up to the first that is not."""
    size = os.fstat(file.fileno()).st_size
    while len(head := file.read(BLOCK.size)) == BLOCK.size:
        length, checksum = BLOCK.unpack(head)
        if (
            not 0 < length <= size - file.tell()
            or zlib.crc32(data := file.read(length)) != checksum
        ):
            return
        yield data


def _read_header(file: BinaryIO, path: Path) -> dict[str, Any]:
    if file.read(len(MAGIC)) != MAGIC:
        raise ValueError(f"{path} exists and is not a checkpoint. Give another path.")
    version = int.from_bytes(file.read(VERSION_FIELD.size), "little")
    if version > VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, and this tmwidgets reads up to "
            f"{VERSION}. Upgrade tmwidgets."
        )
    header = next(_blocks(file), None)
    if header is None:
        raise ValueError(f"The checkpoint {path} is damaged. Delete it to start again.")
    return json.loads(header)


def _read_chunks(file: BinaryIO, solutions: NDArray[np.void], done: NDArray[np.bool_]) -> int:
    """Returns the offset at which the whole chunks end."""
    kind, end = solution_type(solutions["phases"].shape[1]), file.tell()
    for data in _blocks(file):
        count = len(data) // (8 + kind.itemsize)
        points = np.frombuffer(data, "<i8", count)
        solutions[points], done[points] = np.frombuffer(data, kind, count, 8 * count), True
        end = file.tell()
    return end
