"""The automatic set-up: one step before every run, in every front end.

Where the set-up that fits best (`best_fit`) differs from the given one, a value that is free is
corrected, and one that is held gives a finding instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from kikuchipy.signals import EBSD
from orix.crystal_map import CrystalMap

from tmwidgets.io.masters.simulated import resimulated
from tmwidgets.maps.inputs import has_placeholder_pc
from tmwidgets.running.threads import serial_blas
from tmwidgets.setup import band_shapes, best_fit, camera, statements, thresholds
from tmwidgets.setup.evidence import Evidence, SetUp
from tmwidgets.setup.pattern_centre import refitted
from tmwidgets.setup.sample import Sample
from tmwidgets.setup.tilt import with_vendors_tilt
from tmwidgets.support.findings import Finding, worst_first

# Of the sample's patterns: enough to try a change on. The camera is fitted to them all.
PATTERNS_TRIED = 24


@dataclass(frozen=True)
class Policy:
    """What may be corrected. The rest is only checked.

    Attributes
    ----------
    fit
        The PC, its drift and the lens: ``"auto"`` where that is clearly better, ``"always"`` or
        ``"never"``.
    drift
        As for `tmwidgets.calibrate`.
    vendors_map
        A map from which an assumed detector tilt may be taken.
    flip, invert
        What the user set, or None.
    assumed_energies
        The numbers of the masters whose energy nobody stated.
    found
        The set-up under which the phases were found, if they were. It spares a second search.
    """

    fit: str = "never"
    drift: bool | None = None
    vendors_map: CrystalMap | None = None
    flip: bool | None = False
    invert: bool | None = False
    assumed_energies: Sequence[int] = ()
    found: SetUp | None = None


class Outcome(NamedTuple):
    """The ``set_up`` to index with, and what was found on the way to it.

    ``best`` is the evidence with every fault mended, held or not, and ``energy`` is the fitted one
    in kV, or NaN. ``fits`` is False if no set-up explains the patterns.
    """

    set_up: SetUp
    findings: list[Finding]
    best: Evidence
    energy: float
    fits: bool


def set_up_scan(signal: EBSD, sample: Sample, given: SetUp, policy: Policy) -> Outcome:
    """Correct or check ``given``. The signal supplies the scan's grid."""
    with serial_blas():
        start = Evidence(sample[:PATTERNS_TRIED], given)
        if policy.found is None:
            best = best_fit.best_geometry(start)
        else:
            best = start.under(replace(policy.found, masters=given.masters))
        if not best_fit.is_believable(best, start):
            return _without_a_fit(start, best)
        is_upside_down, doubt = best_fit.is_upside_down(best, given)
        if is_upside_down:
            best = best.under(replace(best.set_up.mirrored(), flip=True))
        if policy.found is None:  # Finding the phases has weighed their look-alikes already
            best, tie = best_fit.best_reading(best, policy.assumed_energies)
            doubt += tie
        best, energy = best_fit.best_energy(best, given, policy.assumed_energies)

        chosen, findings = _with_pattern_changes(best, given, policy)
        chosen, more = _with_energy(chosen, best, given, energy, policy)
        findings += more
        if policy.fit == "never":
            chosen = replace(chosen, detector=given.detector)
            findings += _check_pattern_centre(best, given)
        else:
            chosen, more = _with_camera(signal, sample, chosen, best, given, policy)
            findings += more
        if camera.shows_mirror(chosen.detector):
            findings.append(statements.mirror())
        final = _evidence_for(replace(chosen, invert=best.set_up.invert), best, start)
        if all(each.severity == "note" for each in findings):
            findings += _check_bands(final, best_fit.has_moved(best, start))
        chosen, more = with_vendors_tilt(signal, policy.vendors_map, chosen, final)
    return Outcome(chosen, worst_first(findings + more + doubt), best, energy, fits=True)


def _without_a_fit(start: Evidence, best: Evidence) -> Outcome:
    """The given set-up may still be the right one, if the bands are bent."""
    has_pc = not has_placeholder_pc(start.set_up.detector)
    if has_pc and (bent := _check_bending(near := refitted(start), thresholds.BENT_MATCH)):
        return Outcome(start.set_up, bent, near, np.nan, fits=True)
    return Outcome(start.set_up, [statements.no_fit(start, best)], best, np.nan, fits=False)


def _with_pattern_changes(
    best: Evidence, given: SetUp, policy: Policy
) -> tuple[SetUp, list[Finding]]:
    """The best set-up, less a flip or an inversion that may not be made."""
    chosen, findings = best.set_up, []
    if chosen.invert:
        findings.append(statements.contrast(policy.invert))
        chosen = replace(chosen, invert=policy.invert is None)
    if chosen.flip:
        is_ruled_out = policy.fit == "never" and _suits_stored_patterns(given, chosen)
        is_free = policy.flip is None and not is_ruled_out
        findings.append(statements.flip(chosen.pc[1], None if is_free else bool(policy.flip)))
        chosen = chosen if is_free else replace(chosen.mirrored(), flip=False)
    return chosen, findings


def _suits_stored_patterns(given: SetUp, best: SetUp) -> bool:
    """Whether the given PC was fitted to patterns that were upside down."""
    y, held = best.pc[1], given.pc[1]
    return best.flip and abs(1 - y - held) < thresholds.SAME_PC < abs(y - held)


def _with_energy(
    chosen: SetUp, best: Evidence, given: SetUp, fitted: float, policy: Policy
) -> tuple[SetUp, list[Finding]]:
    """With the given masters, of which those of an assumed energy follow the commonest phase."""
    phase, findings = best_fit.commonest_phase(best), []
    before, energy = (each.masters[phase].description["energy"] for each in (given, best.set_up))
    if phase not in policy.assumed_energies and energy != before:
        if thresholds.RIGHT_ENERGY[0] < fitted / before < thresholds.RIGHT_ENERGY[1]:
            energy = before
        else:
            findings.append(statements.wrong_energy(given.masters[phase], energy, fitted))
    masters = list(given.masters)
    for number in policy.assumed_energies:
        if energy and energy != masters[number].description["energy"]:
            masters[number] = resimulated(masters[number], energy, coarse=False)
    if masters == list(given.masters):
        return replace(chosen, masters=given.masters), findings
    return replace(chosen, masters=masters), [*findings, statements.energy(energy, fitted)]


def _check_pattern_centre(best: Evidence, given: SetUp) -> list[Finding]:
    """A held PC is judged with every other fault mended."""
    if has_placeholder_pc(given.detector):
        return [statements.wrong_pattern_centre(None, best.set_up.pc)]
    held = given.mirrored() if _suits_stored_patterns(given, best.set_up) else given
    moves = (best.set_up.viewpoint - held.viewpoint) * (1, 1, thresholds.TURN_PER_ZOOM)
    off = np.linalg.norm(moves) / held.pc[2]
    limits = thresholds.WRONG_PC if best.has_grains else thresholds.WRONG_PC_IN_FEW_GRAINS
    if off < min(distance for distance, _ in limits):
        return []
    at_held = best.under(replace(best.set_up, detector=held.detector))
    scores = [float(each.poses.scores[best.best_rows].mean()) for each in (at_held, best)]
    if not any(off > distance and scores[1] > (1 + gain) * scores[0] for distance, gain in limits):
        return []
    return [statements.wrong_pattern_centre(given.detector, best.set_up.pc, *scores)]


def _with_camera(
    signal: EBSD, sample: Sample, chosen: SetUp, best: Evidence, given: SetUp, policy: Policy
) -> tuple[SetUp, list[Finding]]:
    """With the PC, its drift and the lens fitted, unless the given ones are as good."""
    plane = camera.ScanPlane.of(signal, given.detector, policy.drift)
    has_pc = not has_placeholder_pc(given.detector)
    is_optional = has_pc and policy.fit == "auto" and policy.drift is None
    left_alone = replace(chosen, detector=given.detector)
    mended = replace(chosen, invert=best.set_up.invert)
    is_unmoved = np.allclose(chosen.viewpoint, given.viewpoint)
    if is_optional and is_unmoved and camera.is_right(_evidence_for(mended, best), plane):
        return left_alone, []
    evidence = Evidence(sample, mended)
    # The tilt sets the direction of the drift, so a first value is needed before the fit.
    tilted = with_vendors_tilt(signal, policy.vendors_map, mended, evidence)[0]
    choices = plane.choices(tilted.detector, policy.drift)
    if policy.fit == "auto" and not evidence.has_grains:
        choices = choices._replace(smallest=thresholds.DRIFT_BEYOND_STRAIN)
    fitted = camera.fit_camera(evidence, choices, plane)
    if is_optional and not camera.differs(fitted, given.detector):
        return left_alone, []
    chosen = replace(chosen, detector=fitted)
    findings = [statements.pattern_centre(given.detector if has_pc else None, fitted)]
    if has_pc and _may_be_the_cell(best, chosen, given):
        findings = [statements.cell_or_pattern_centre(given.detector, fitted)]
    return chosen, findings


def _may_be_the_cell(best: Evidence, fitted: SetUp, given: SetUp) -> bool:
    """In one grain, a far move of the PC looks just like a strain of the crystal."""
    x, y, z = np.abs(fitted.viewpoint - given.viewpoint) / given.pc[2]
    is_far = np.hypot(x, y) > thresholds.LARGEST_SHIFT or z > thresholds.LARGEST_ZOOM
    is_exact = best.fidelity > thresholds.EXACT_FIDELITY
    is_explained = is_exact or statements.convention_of(given.detector, fitted.pc) is not None
    return is_far and not is_explained and not best.has_grains


def _check_bands(evidence: Evidence, is_pc_free: bool) -> list[Finding]:
    """What is left to doubt in a set-up that nothing would improve."""
    misfitting, banded = int(evidence.misfitting.sum()), int(evidence.banded.sum())
    is_weak = (
        is_pc_free and not evidence.has_grains and evidence.fidelity < thresholds.WEAK_FIDELITY
    )
    is_poor = is_weak or 2 * misfitting > banded
    return _check_bending(evidence) or ([statements.weak_fit(evidence)] if is_poor else [])


def _check_bending(evidence: Evidence, least_match: float = 0.0) -> list[Finding]:
    """Bending helps a wrong phase too. Where that is in question, it must reach ``least_match``."""
    rows = evidence.best_rows[:3]
    rows = rows[evidence.significance[rows] > thresholds.SIGNIFICANT_FOR_BENDING]
    if len(rows) == 0 or evidence.fidelity > thresholds.STRAIGHT_FIDELITY:
        return []
    gain, match = band_shapes.bending(evidence, rows)
    is_bent = gain > thresholds.MOST_BENDING and match > least_match
    return [statements.bent_bands(gain)] if is_bent else []


def _evidence_for(set_up: SetUp, *known: Evidence) -> Evidence:
    """One of the ``known`` evidences, if it is of this very set-up."""
    for each in known:
        other = each.set_up
        is_same = set_up.detector is other.detector and set_up.masters is other.masters
        if is_same and (set_up.flip, set_up.invert) == (other.flip, other.invert):
            return each
    return known[0].under(set_up)
