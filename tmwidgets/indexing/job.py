"""A run over a whole scan: it yields finished chunks, can be cancelled, and can go on."""

import os
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict

import dask.array as da
import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD
from numpy.typing import ArrayLike, NDArray
from orix.crystal_map import CrystalMap
from tqdm.auto import tqdm

from tmwidgets.core import rotations
from tmwidgets.core.grid import sources_from_pc
from tmwidgets.core.messages import warn
from tmwidgets.indexing import chunks, cluster, inputs, records, threads
from tmwidgets.indexing.checkpoint import Checkpoint
from tmwidgets.indexing.crystal_maps import from_solutions, layout_of, told_apart
from tmwidgets.indexing.fingerprint import digest, pattern_digests
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.indexer import Indexer, Starts
from tmwidgets.indexing.master import Master
from tmwidgets.indexing.methods import require_known
from tmwidgets.indexing.provenance import Provenance
from tmwidgets.indexing.sampling_patterns import sample_patterns
from tmwidgets.indexing.settings import Settings
from tmwidgets.indexing.solutions import NOT_INDEXED, unsolved
from tmwidgets.indexing.tasks import Outcome, Task
from tmwidgets.indexing.variants import Variants

# So that cores finish together, and that progress shows.
CHUNKS_PER_CORE = 4
FEWEST_PER_CHUNK = 16
CHUNKS_NAMED = 5


class Job:
    """Making one checks the inputs and builds the libraries; `run` does the long work."""

    def __init__(
        self,
        signal: EBSD,
        masters: Sequence[Master],
        detector: EBSDDetector | None,
        settings: Settings,
        *,
        variants: Variants = None,
        signal_mask: ArrayLike | None = None,
        navigation_mask: ArrayLike | None = None,
        starts: Starts | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        require_known(settings)
        self._data, self._starts = inputs.patterns_of(signal), starts
        detector = inputs.checked_detector(signal, detector)
        inputs.check_pc(detector)
        self.layout = layout_of(signal)
        excluded = inputs.checked_mask(navigation_mask, self.layout.shape, "navigation_mask")
        self.wanted = ~excluded.ravel() & (True if starts is None else starts.masters >= 0)
        sample = sample_patterns(self._data)
        mask = inputs.excluded_pixels(sample, signal_mask)
        if inputs.looks_raw(sample, mask):
            warn("The patterns seem to have their background still. Correct it with tm.preprocess.")

        sources = sources_from_pc(detector.pc_flattened, detector.shape)
        self._sources = np.broadcast_to(sources, (self.layout.size, 3))
        with threads.serial_blas():
            self.indexer = Indexer(Geometry(detector, mask), masters, settings, variants)
        self.phases = told_apart([master.phase for master in masters])
        descriptions = tuple(master.description for master in masters)
        self.provenance = Provenance(detector, descriptions, self._recorded_settings(mask))
        self.solutions = unsolved(self.layout.size, settings.keep_n)
        self.done = np.zeros(self.layout.size, dtype=bool)
        #: False for points that were picked because they are doubtful.
        self.expects_matches = True
        self._checkpoint = None
        if checkpoint is not None:
            given_mask = inputs.checked_mask(signal_mask, mask.shape, "signal_mask")
            self._checkpoint = Checkpoint(checkpoint, self._header(detector, given_mask))
            self._checkpoint.restore(self.solutions, self.done)

    @property
    def remaining(self) -> int:
        return int(np.count_nonzero(self.wanted & ~self.done))

    def run(self, cancel: threading.Event | None = None) -> Generator[NDArray[np.intp], None, None]:
        """Index what is not done yet, and yield each finished chunk's flat indices."""
        cancel, client = cancel or threading.Event(), cluster.active_client()
        if client is None:
            outcomes = threads.on_threads(self.indexer, self._tasks(threads.core_count()), cancel)
        else:
            tasks = self._tasks(cluster.thread_count(client))
            outcomes = cluster.on_cluster(client, self.indexer, tasks, cancel)
        unread = []
        with closing(outcomes):
            for outcome in outcomes:
                if outcome.solutions is None:
                    unread.append(outcome)
                    continue
                self.solutions[outcome.points], self.done[outcome.points] = outcome.solutions, True
                if self._checkpoint is not None:
                    self._checkpoint.append(outcome.points, outcome.solutions)
                yield outcome.points
        if not cancel.is_set():
            self._report(unread)

    def finish(self, show_progressbar: bool = False) -> "Job":
        """Run to the end."""
        total = int(self.wanted.sum())
        options = {"unit": " patterns", "desc": "Indexing", "disable": not show_progressbar}
        with (
            tqdm(total=total, initial=total - self.remaining, **options) as bar,
            closing(self.run()) as finished,
        ):
            for points in finished:
                bar.update(len(points))
        return self

    def crystal_map(self) -> CrystalMap:
        """The whole grid, with the points that are not done yet as not indexed."""
        return from_solutions(self.solutions, self.layout, self.phases, self.provenance)

    def _tasks(self, cores: int) -> Iterator[Task]:
        share = max(FEWEST_PER_CHUNK, self.layout.size // (CHUNKS_PER_CORE * cores))
        if not isinstance(self._data, da.Array):  # Slicing is free, so chunks can be small
            share = min(share, 2 * self.indexer.batch_size)
        for chunk in chunks.plan(self._data, share):
            points = chunks.points_in(chunk, self.layout.shape)
            wanted = self.wanted[points] & ~self.done[points]
            if (points := points[wanted]).size:
                starts = None if self._starts is None else self._starts.of(points)
                yield Task(chunk, self._data[chunk], wanted, points, self._sources[points], starts)

    def _report(self, unread: list[Outcome]) -> None:
        if unread:
            unread.sort(key=lambda outcome: outcome.points[0])
            if not self.done.any():
                raise OSError(f"None of the patterns could be read. {unread[0].failure}")
            places = "; ".join(chunks.describe(each.chunk) for each in unread[:CHUNKS_NAMED])
            more = f"; and {len(unread) - CHUNKS_NAMED} more" * (len(unread) > CHUNKS_NAMED)
            warn(
                f"{sum(len(each.points) for each in unread):,} patterns could not be read and are "
                f"not indexed: {places}{more}. {unread[0].failure}"
            )
        missed = np.count_nonzero(self.solutions["phases"][self.done, 0] == NOT_INDEXED)
        if 2 * missed > self.done.sum() and self.expects_matches:
            warn(
                f"{missed:,} of {self.done.sum():,} patterns are blank or match nothing, and are "
                "not indexed. If they do show bands, check the phase and the pattern centre "
                "(tm.calibrate); min_score=0 keeps every best match."
            )

    def _recorded_settings(self, mask: NDArray[np.bool_]) -> records.Record:
        variants = [rotations.to_quaternions(v).round(9).tolist() for v in self.indexer.variants]
        recorded = asdict(self.indexer.settings) | {
            "sampling": self.indexer.searches[0].sampling,
            "first_look": bool(self.indexer.first_looks),
            "variants": variants if any(variants) else None,
            "excluded_pixels": int(mask.sum()),
        }
        return recorded if self._starts is None else recorded | {"search": None, "sampling": None}

    def _header(self, detector: EBSDDetector, signal_mask: NDArray[np.bool_]) -> records.Record:
        settings = self.provenance.settings
        names = (
            "search",
            "refinement",
            "sampling",
            "first_look",
            "iterations",
            "keep_n",
            "min_score",
        )
        fingerprint = {name: settings[name] for name in names} | {
            "variants": digest(self.indexer.variants),
            "shape": self._data.shape,
            "patterns": pattern_digests(self._data),
            "master patterns": [f"#{master['sha256']}" for master in self.provenance.masters],
            "detector pattern centre (PC)": digest([detector.pc_flattened.astype(float)]),
            "detector tilts": [
                float(getattr(detector, n)) for n in ("sample_tilt", "tilt", "azimuthal", "twist")
            ],
            "signal_mask": digest([signal_mask]),
            "navigation_mask": digest([self.wanted]),
            "starting orientations": digest(self._starts or ()),
        }
        return {
            "layout": records.layout_record(self.layout),
            "phases": [records.phase_record(phase) for phase in self.phases],
            "provenance": records.provenance_record(self.provenance),
            "fingerprint": fingerprint,
        }
