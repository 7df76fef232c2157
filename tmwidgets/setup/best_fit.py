"""The set-up that fits a sample best, whatever is held. The cheapest change is tried first."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tmwidgets.maps.inputs import has_placeholder_pc
from tmwidgets.setup import band_shapes, statements, thresholds
from tmwidgets.setup.energy import COMMONEST_ENERGY, at_energy, fit_energy, likely_setting, readings
from tmwidgets.setup.evidence import Evidence, SetUp
from tmwidgets.setup.pattern_centre import refitted, searched
from tmwidgets.support.findings import Finding

# In kV. From an energy over 1.4 times off, a search may find a PC that makes up for it.
OTHER_ENERGIES, FAR_ENERGY = (COMMONEST_ENERGY, 10.0), 1.4
MOST_ENERGY_ROUNDS = 3
# In degrees. On a screen that is turned further, down the screen is not down the beam.
UPRIGHT_TWIST = 45.0


def best_geometry(start: Evidence) -> Evidence:
    """The best PC and contrast. The whole screen is searched only if that is needed."""
    tried = []
    for evidence in _geometries(start):
        tried.append(evidence)
        if evidence.is_clear:
            break
    best = tried[-1] if len(tried) == 1 or tried[-1].is_clear else _best_of(tried)
    # Bands of the wrong width can pull the PC far off, and still seem to fit.
    if has_moved(best, start) or not best.is_clear:
        for energy in OTHER_ENERGIES[: 1 if best.fits_most else None]:
            if _is_far_from(energy, start.set_up) and best.banded.any():
                masters = at_energy(start.set_up.masters, energy)
                other = replace(start.set_up, masters=masters, invert=best.set_up.invert)
                best = _best_of([best, searched(start.under(other))])
    return best


def _geometries(start: Evidence) -> Iterator[Evidence]:
    """Set-ups to try, each with its PC fitted, from the cheapest to the dearest."""
    given, inverted = start.set_up, start.under(replace(start.set_up, invert=True))
    if not has_placeholder_pc(given.detector):
        for evidence in (start, inverted, start.under(given.mirrored())):
            if evidence.is_clear:
                yield refitted(evidence)
        yield _best_of([refitted(start), searched(start)])
    else:
        yield searched(start)
    yield searched(inverted)


def _best_of(tried: Sequence[Evidence]) -> Evidence:
    return max(tried, key=lambda each: each.merit)


def has_moved(best: Evidence, start: Evidence) -> bool:
    move = np.abs(best.set_up.viewpoint - start.set_up.viewpoint).max()
    return has_placeholder_pc(start.set_up.detector) or move > thresholds.SAME_PC


def _is_far_from(energy: float, set_up: SetUp) -> bool:
    ratio = (set_up.masters[0].description["energy"] or energy) / energy
    return not 1 / FAR_ENERGY < ratio < FAR_ENERGY


def is_believable(best: Evidence, start: Evidence) -> bool:
    """A wrong phase can mimic a grain or two, once its PC is free to move."""
    if best.fits_most or not has_moved(best, start):
        return best.fits_any
    return best.fits and best.has_grains


def is_upside_down(best: Evidence, given: SetUp) -> tuple[bool, list[Finding]]:
    """A pattern's mirror image fits as well, at the mirrored PC. Only the physics can choose."""
    detector, y = given.detector, best.set_up.pc[1]
    has_pc = not has_placeholder_pc(detector)
    is_steep = detector.sample_tilt > thresholds.STEEP_TILT and abs(detector.twist) < UPRIGHT_TWIST
    if is_steep:
        rows = best.best_rows
        phase, error = band_shapes.asymmetry(best, rows, best.poses.of(rows))
        if abs(phase) > max(thresholds.LEAST_ASYMMETRY, thresholds.SIGNIFICANT_SIGN * error):
            return phase < 0, []
    if has_pc and abs(y - given.pc[1]) < thresholds.SAME_PC:
        return False, []
    is_mirror = has_pc and abs(1 - y - given.pc[1]) < thresholds.SAME_PC
    if not is_steep:
        return is_mirror, [statements.unknown_way_up(y, is_mirror)] if is_mirror else []
    if abs(y - 0.5) > thresholds.LOWEST_USUAL_Y - 0.5:
        return y > 0.5, []
    return is_mirror and y > 0.5, [statements.unknown_way_up(y, is_mirror and y > 0.5)]


def best_reading(best: Evidence, assumed: Sequence[int]) -> tuple[Evidence, list[Finding]]:
    """The evidence at the energy of whichever look-alike explains the commonest bands best.

    A tie goes to an energy that somebody stated. Failing that it goes to the phase listed first,
    and is a doubt.
    """
    if not (found := readings(best, phase := commonest_phase(best))):
        return best, []
    top = max(each.correlation for each in found)
    tied = [each for each in found if each.correlation >= thresholds.TIED * top]
    if phase not in assumed and phase in [each.phase for each in tied]:
        return best, []
    masters, chosen = best.set_up.masters, tied[0]
    rivals = [each for each in tied if each.energy != chosen.energy]
    doubts = [statements.phase_or_energy(masters, chosen, each) for each in rivals[:1]]
    if chosen.phase != phase:
        best = refitted(best.under(replace(best.set_up, masters=at_energy(masters, chosen.energy))))
    return best, doubts


def best_energy(best: Evidence, given: SetUp, assumed: Sequence[int]) -> tuple[Evidence, float]:
    """The evidence at the energy that fits, and the fitted energy. The PC is refitted with it.

    ``assumed`` has the numbers of the masters whose energy nobody stated. Others need more proof.
    """
    phase, energy = commonest_phase(best), np.nan
    for _ in range(MOST_ENERGY_ROUNDS):
        if (fit := fit_energy(best, phase)) is None:
            break
        energy, current = fit.energy, best.set_up.masters[phase].description["energy"]
        is_held = phase not in assumed and best.set_up.masters is given.masters
        low, high = thresholds.RIGHT_ENERGY if is_held else thresholds.SAME_ENERGY
        is_better = fit.gain > (thresholds.ENERGY_GAIN if is_held else 1)
        is_near = current in (None, likely_setting(energy)) or low < energy / current < high
        if is_near or not is_better:
            break
        masters = at_energy(given.masters, likely_setting(energy))
        best = refitted(best.under(replace(best.set_up, masters=masters)))
    return best, energy


def commonest_phase(evidence: Evidence) -> int:
    return int(np.bincount(evidence.phases[evidence.best_rows]).argmax())
