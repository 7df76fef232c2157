"""A second run over some points, merged into the first one's map."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray
from orix.crystal_map import CrystalMap

from tmwidgets.crystal.master import Master, earlier_masters
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.indexer import Indexer
from tmwidgets.indexing.job import Job
from tmwidgets.indexing.levels import Level
from tmwidgets.indexing.lookalikes import first_of_each
from tmwidgets.indexing.matcher import as_starts, started
from tmwidgets.indexing.self_check import with_missing_phase
from tmwidgets.maps.crystal_maps import (
    POSITIONS,
    Layout,
    assemble,
    properties_of,
    with_unique_names,
)
from tmwidgets.maps.fields import NOT_INDEXED, Field, unsolved
from tmwidgets.maps.phase_matching import masters_for_phases, reoriented
from tmwidgets.maps.provenance import Provenance, provenance_of, with_findings
from tmwidgets.running.runner import Runner

# What another match must gain, and what the same one must: on a deformed crystal's flat peak, two
# fits end that far apart.
HIGHER, HIGHER_ON_ONE_PEAK = 1e-4, 3e-3
# Stored scores that are nearer than this are measured again, since runs end their fits differently.
NEAR = 0.02
GAIN = Field("gain")


def check_previous(previous: CrystalMap, layout: Layout, keep_n: int) -> None:
    provenance = provenance_of(previous) if isinstance(previous, CrystalMap) else None
    if provenance is None or not provenance.masters or "scores" not in previous.prop:
        raise ValueError(
            "previous must be a map from tm.index, or one saved from it as .h5: other scores "
            "cannot be compared with ours."
        )
    if previous.size != layout.size or previous.rotations_per_point != 1 or keep_n != 1:
        raise ValueError(
            f"previous has {previous.size:,} points, and the scan {layout.size:,}. It must be the "
            "whole map of these patterns, and both runs must have keep_n=1."
        )


def check_masters(previous: CrystalMap, masters: Sequence[Master]) -> None:
    earlier, given = previous.provenance.masters, [master.description for master in masters]
    digests = {each["sha256"] for each in given}
    if absent := [each["name"] for each in earlier if each["sha256"] not in digests]:
        why = earlier_masters(earlier, given)
        raise ValueError(
            f"master must include the previous map's masters, and lacks {absent}. {why}Give the "
            "same master patterns, at the same energy, and then any new ones."
        )


def merged(previous: CrystalMap, job: Job) -> CrystalMap:
    """The previous map, with the job's answers where they score higher. Phases keep their ids."""
    new, ids = job.crystal_map(), _phase_ids(previous, job)
    better = new.is_indexed & ~(_gains(previous, new, job, ids) <= HIGHER)
    # A point that is still not indexed takes the new verdict on why.
    renewed = better | (job.done & ~previous.is_indexed)
    old_values, new_values = properties_of(previous), properties_of(new)
    properties = {
        name: values.copy()
        for name, values in (job.measured | old_values).items()
        if name not in POSITIONS
    }
    for field in job.fields:
        if field.name in old_values or field.name in new_values:
            missing = np.array(field.missing, field.dtype)
            either = (values.get(field.name, missing) for values in (new_values, old_values))
            properties[field.name] = np.where(renewed, *either)
    quaternions, solved = previous.rotations.data.copy(), new.phase_id.astype(float)
    if "best_phase_id" in new_values:
        solved = np.where(new.is_indexed, solved, new_values["best_phase_id"])
    for master, (number, phase) in enumerate(zip(ids, job.phases, strict=True)):
        own = renewed & (solved == master)
        if (rejected := own & ~new.is_indexed).any():
            properties["best_phase_id"][rejected] = number
        on_axes = dict(previous.phases).get(number, phase)  # A refined map's may be a vendor's
        quaternions[own] = reoriented(new.rotations.data[own], phase, on_axes)
    phase_id = np.where(better, np.take(ids, new.phase_id), previous.phase_id)
    phases = dict(zip(ids, job.phases, strict=True)) | dict(previous.phases)
    phases = {number: phase for number, phase in phases.items() if number >= 0}
    phases = dict(sorted(zip(phases, with_unique_names(list(phases.values())), strict=True)))
    provenance = _provenance(previous.provenance, job, ids, int(better.sum()))
    provenance = with_missing_phase(provenance, phase_id >= 0, properties.get("unexplained"))
    return assemble(job.layout, quaternions, phase_id, phases, properties, provenance)


def _gains(previous: CrystalMap, new: CrystalMap, job: Job, ids: list[int]) -> NDArray[np.float64]:
    """How much higher each new answer scores than the old one; NaN where either is missing."""
    gains = new.scores.astype(float) - previous.scores
    masters, quaternions = np.full(new.size, NOT_INDEXED), previous.rotations.data.copy()
    for master, (number, phase) in enumerate(zip(ids, job.phases, strict=True)):
        if (own := previous.phase_id == number).any():
            masters[own] = master
            quaternions[own] = reoriented(quaternions[own], previous.phases[number], phase)
    firsts = first_of_each(job.indexer.profile.tied_phases, len(ids))
    is_tie = new.is_indexed & (masters >= 0) & (masters != new.phase_id)
    is_tie &= (firsts[masters] == new.phase_id) & (np.abs(gains) < NEAR)
    if (is_near := (np.abs(gains) < NEAR) & (masters >= 0) & ~is_tie).any():
        old = as_starts(quaternions[:, None], masters)
        inputs = [job.viewpoints, old, as_starts(new.rotations.data[:, None], new.phase_id)]
        runner = Runner(
            job.patterns, _Gain(job.indexer), unsolved([GAIN], new.size), is_near, inputs
        )
        runner.finish()
        gains[is_near] = np.nan_to_num(runner.solutions[GAIN.name][is_near])
    return np.where(is_tie, 0.0, gains)


class _Gain:
    """Measures two answers to each pattern in the same way."""

    batch_size = 256

    def __init__(self, indexer: Indexer) -> None:
        self._geometry = indexer.geometry
        self._level = Level.full(indexer.geometry, indexer.masters)
        self._symmetries = [master.symmetry for master in indexer.masters]

    def __call__(
        self, patterns: NDArray, /, *inputs: NDArray, **options: object
    ) -> NDArray[np.void]:
        viewpoints, *answers = inputs
        batch, usable = self._geometry.screen.prepare(patterns, viewpoints)
        both = Candidates.joined([started(each[usable], self._geometry) for each in answers])
        old, new = self._level.score(batch, both, both.present).scores.T
        is_same = both.distinct(self._symmetries).present.sum(axis=1) == 1
        solutions = unsolved([GAIN], len(patterns))
        solutions[GAIN.name][usable] = np.where(
            is_same & (new - old < HIGHER_ON_ONE_PEAK), 0, new - old
        )
        return solutions


def _phase_ids(previous: CrystalMap, job: Job) -> list[int]:
    """The id of each of the job's masters: the previous map's for it, or else a new one."""
    known = {each["sha256"]: each.get("phase_id") for each in previous.provenance.masters}
    if "phase_id" not in previous.provenance.masters[0]:  # As in format version 1
        if previous.provenance.settings["search"] is not None:
            known = dict(zip(known, count()))
        else:
            pairs = masters_for_phases(previous, job.masters).items()
            known = {job.masters[master].description["sha256"]: i for i, master in pairs}
    unused = count(max([*previous.phases.ids, *filter(None, known.values())]) + 1)
    ids = (known.pop(master.description["sha256"], None) for master in job.masters)
    return [next(unused) if number is None else number for number in ids]


def _provenance(old: Provenance, job: Job, ids: list[int], kept: int) -> Provenance:
    new = job.provenance
    masters = tuple(each | {"phase_id": i} for each, i in zip(new.masters, ids, strict=True))
    repair = new.settings | {"points": int(job.wanted.sum()), "kept": kept, "phase_ids": ids}
    earlier = {each.get("phase_id", number) for number, each in enumerate(old.masters)}
    repair["added_phase_ids"] = [number for number in ids if number not in earlier]
    settings = old.settings | {"repairs": [*old.settings.get("repairs", []), repair]}
    doubts = [each for each in new.findings if each.severity != "note"]
    findings = with_findings(old, *doubts, *job.look_alikes(ids)).findings
    checks = {"findings": findings, "is_checked": old.is_checked, "origins": old.origins}
    return replace(new, masters=masters, settings=settings, **checks)  # type: ignore[arg-type]
