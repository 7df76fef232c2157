"""The beam energy that fits best, from the widths of the bands.

The commonest phase is simulated on a ladder of energies, and a parabola in the energy's logarithm
is laid through the best three. They are compared by `Evidence.correlations`, which is blind to
blur: by score, a blurred pattern would prefer whichever master is blurrier.

Widths give only the wavelength over the cell's size, so NbC at 20 kV has nearly the bands of nickel
at 30 kV. Where both are listed, the phase and the energy must be chosen together, as `readings`.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from tmwidgets.crystal.master import Master
from tmwidgets.io.masters.simulated import resimulated
from tmwidgets.setup import thresholds
from tmwidgets.setup.evidence import Evidence

# In kV. The rungs are fixed, so that their simulations are cached from one scan to the next.
LADDER = np.geomspace(5, 40, 13).round(1)
# What microscopes are set to. Few go higher.
USUAL_ENERGIES = np.arange(5.0, 31.0, 5.0)
COMMONEST_ENERGY = 20.0
MOST_PATTERNS = 12


class EnergyFit(NamedTuple):
    """The best ``energy`` in kV, and the correlation there over that at the master's own."""

    energy: float
    gain: float


class Reading(NamedTuple):
    """How well patterns correlate with a ``phase``, at the likely ``energy`` that suits it."""

    phase: int
    energy: float
    correlation: float


def readings(evidence: Evidence, phase: int) -> list[Reading]:
    """Of one phase's patterns: as its own, and as each phase's that has its bands in another cell.

    They come in the masters' order. There are none if no master is such a look-alike.
    """
    masters = evidence.set_up.masters
    volumes = np.array([each.phase.structure.lattice.volume for each in masters])
    # The energy that gives the same bands goes as the inverse square of the cell's side.
    is_other_size = np.abs(np.log(volumes / volumes[phase])) > 1.5 * np.log(
        thresholds.SAME_ENERGY[1]
    )
    if not is_other_size.any():
        return []
    least = thresholds.AT_OTHER_ENERGIES * _correlation(evidence, phase, masters[phase])
    alike = [
        other
        for other in np.flatnonzero(is_other_size).tolist()
        if _correlation(evidence, phase, masters[other]) > least
    ]
    found = []
    for other in sorted([phase, *alike]) if alike else ():
        if (fit := fit_energy(evidence, phase, masters[other])) is not None:
            energy = likely_setting(fit.energy)
            simulated = resimulated(masters[other], energy, coarse=True)
            found.append(Reading(other, energy, _correlation(evidence, phase, simulated)))
    return found if phase in [each.phase for each in found] else []


def _correlation(evidence: Evidence, phase: int, master: Master) -> float:
    """Of the best patterns of one phase, with any master in its place."""
    rows = evidence.best_rows[evidence.phases[evidence.best_rows] == phase][:MOST_PATTERNS]
    return float(evidence.correlations([master] * len(evidence.set_up.masters), rows).mean())


def fit_energy(evidence: Evidence, phase: int, master: Master | None = None) -> EnergyFit | None:
    """From the patterns of one phase, as its own master shows them or as another does.

    None if that master is kinematical or has no atoms.
    """
    master, tried = master or evidence.set_up.masters[phase], set[int]()
    if master.description["kinematical"]:  # By those, real nickel at 20 kV reads 30
        return None

    @cache
    def correlation(rung: int) -> float:
        tried.add(rung)
        return _correlation(evidence, phase, resimulated(master, LADDER[rung], coarse=True))

    logarithms = np.log(LADDER)
    given = np.log(master.description["energy"] or COMMONEST_ENERGY)
    middle = int(np.clip(np.abs(logarithms - given).argmin(), 1, len(LADDER) - 2))
    try:
        while True:
            rungs = [middle - 1, middle, middle + 1]
            if (top := max(rungs, key=correlation)) in (middle, 0, len(LADDER) - 1):
                break
            middle = top
    except ValueError:
        return None
    curve = np.polynomial.Polynomial.fit(logarithms[rungs], list(map(correlation, rungs)), 2)
    finely = np.linspace(logarithms[middle - 1], logarithms[middle + 1], 101)
    known = sorted(tried)
    at_given = np.interp(given, logarithms[known], list(map(correlation, known)))
    peak = finely[curve(finely).argmax()]
    return EnergyFit(round(float(np.exp(peak)), 1), float(curve(peak) / max(at_given, 1e-6)))


def likely_setting(fitted: float) -> float:
    """The microscope's energy in kV: a usual one if that agrees with the fit, else a whole one."""
    low, high = thresholds.SAME_ENERGY
    nearest = USUAL_ENERGIES[np.abs(np.log(fitted / USUAL_ENERGIES)).argmin()]
    is_usual = low < fitted / nearest < high or fitted > USUAL_ENERGIES[-1]
    return float(nearest if is_usual else round(fitted))


def at_energy(masters: Sequence[Master], energy: float) -> list[Master]:
    """Quick simulations of the masters, as far as their atoms are known."""
    again = list(masters)
    for number, master in enumerate(masters):
        with suppress(ValueError):
            again[number] = resimulated(master, energy, coarse=True)
    return again
