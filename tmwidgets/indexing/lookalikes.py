"""Matches that resemble each other: a phase's pseudo-symmetric variants, and other phases.

Both are found in one way. Patterns are simulated of each phase, and indexed with each. A match that
holds in several views is a `Relation`, and whatever is related to a point's best match is then
tried at that point, however clearly the best one leads.
"""

from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from tmwidgets.core.imaging.screen import Batch
from tmwidgets.core.matching.fitting import Schedule
from tmwidgets.core.orientations import rotations
from tmwidgets.core.orientations.selection import repeats
from tmwidgets.core.vector.simd import aligned
from tmwidgets.crystal.master import Master
from tmwidgets.indexing.candidates import DIFFERENT, Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.levels import Level
from tmwidgets.indexing.methods.least_squares import (
    CLOSE,
    FINE_STEPS,
    TIE_SCHEDULE,
    LeastSquaresRefiner,
)
from tmwidgets.indexing.methods.ring import RingSearch
from tmwidgets.indexing.settings import Method
from tmwidgets.indexing.variants import equivalent_turns
from tmwidgets.io.masters.simulated import resimulated
from tmwidgets.support.findings import Finding

# Each phase is simulated in so many orientations. The first few are searched, for so many matches.
VIEWS, SEARCHED_VIEWS, MATCHES = 6, 2, 8
# The correlation of blurred patterns from which they are related. Aluminium and Mg₂Si reach 0.57,
# nickel and its twin or ferrite and austenite under 0.4.
RELATED = 0.5
# A cubic phase has no more orientations to be taken for.
MOST_RELATIVES = 24
# From this likeness on, two masters' origins could outweigh their structures.
ORIGIN_MATTERS = 0.75
# Two phases tie if their patterns differ by under so many standard deviations of the noise, or by
# under this share of what the masters fail to explain: a wrong energy alone can mimic a wider cell.
TIE_DEVIATIONS, TIE_SHARE = 2.5, 0.35
# None do whose likeness is further from 1. Nickel has 0.99 with γ′ and 0.97 with copper, and
# ferrite 0.92 with 2% of tetragonality, which real patterns do show.
WIDEST_TIE = 0.05
USUAL_ENERGY = 20.0


class Relation(NamedTuple):
    """A pattern of ``phase`` at an attitude g resembles one of ``other`` at each of ``turns @ g``.

    ``likeness`` is their correlation at full detail.
    """

    phase: int
    other: int
    turns: NDArray[np.float64]
    likeness: float


class Matches(NamedTuple):
    """Candidates with the chosen one first, and its leads over all others and over other phases."""

    found: Candidates
    margin: NDArray[np.float64]
    phase_margin: NDArray[np.float64]

    @classmethod
    def stacked(cls, parts: Sequence["Matches"]) -> "Matches":
        found, *margins = zip(*parts, strict=True)
        return cls(Candidates.stacked(found), *map(np.concatenate, margins))

    def of_rows(self, rows: NDArray[np.intp]) -> "Matches":
        return Matches(self.found.of_rows(rows), self.margin[rows], self.phase_margin[rows])

    def with_rows(self, rows: NDArray[np.intp], others: "Matches") -> "Matches":
        margin, phase_margin = self.margin.copy(), self.phase_margin.copy()
        margin[rows], phase_margin[rows] = others.margin, others.phase_margin
        return Matches(self.found.with_rows(rows, others.found), margin, phase_margin)


def find_relations(
    geometry: Geometry, masters: Sequence[Master], searches: Sequence[RingSearch]
) -> list[Relation]:
    """Among all phases, the likest first."""
    refiner, views = LeastSquaresRefiner(geometry, masters, Method()), _views()
    simulated = [_simulated(geometry, refiner.full, phase, views) for phase in range(len(masters))]
    images = aligned(np.concatenate([each.images[:SEARCHED_VIEWS] for each in simulated]))
    probes = Batch(images, np.tile(geometry.viewpoint, (len(images), 1)))
    relations: list[Relation] = []
    for other, (master, search) in enumerate(zip(masters, searches, strict=True)):
        found = search(probes, MATCHES)
        found.table["phase"] = other
        promising = found.scores > 0.6 * RELATED
        found = refiner.coarse.fit(probes, found, promising, refiner.coarse_schedule)
        for row, column in np.argwhere(found.scores > 0.9 * RELATED):
            phase, view = divmod(int(row), SEARCHED_VIEWS)
            turn = found.table["attitude"][row, column] @ views[view].T
            known = [each.turns for each in relations if each[:2] == (phase, other)]
            known += [np.eye(3)[None]] * (phase == other)
            if known and _angles(np.concatenate(known), turn, master.symmetry).min() < DIFFERENT:
                continue
            relation = Relation(phase, other, turn[None], 0.0)
            relations += _confirmed(relation, simulated[phase], refiner, masters)
    return sorted(relations, key=lambda each: -each.likeness)


def _views() -> NDArray[np.float64]:
    return rotations.from_quaternions(np.random.default_rng(0).normal(size=(VIEWS, 4)))


def _simulated(geometry: Geometry, level: Level, phase: int, views: NDArray) -> Batch:
    viewpoints = np.tile(geometry.viewpoint, (len(views), 1))
    return Batch(level.templates(_at(views, phase), viewpoints), viewpoints)


def _at(attitudes: NDArray, phase: int) -> Candidates:
    return Candidates.of(attitudes[:, None], phase, np.ones((len(attitudes), 1)), 0.0)


def _angles(first: NDArray, second: NDArray, symmetry: NDArray) -> NDArray[np.float64]:
    return np.radians(rotations.disorientation(first, second, symmetry))


def _confirmed(
    relation: Relation, simulated: Batch, refiner: LeastSquaresRefiner, masters: Sequence[Master]
) -> list[Relation]:
    """The relation made exact, with all its equivalents; nothing if it held in one view alone."""
    views, every = _views(), np.ones((VIEWS, 1), dtype=bool)
    starts = _at(relation.turns @ views, relation.other)
    fitted = refiner.coarse.fit(simulated, starts, every, refiner.coarse_schedule)
    if fitted.scores.mean() < RELATED:
        return []
    fitted = refiner.full.fit(simulated, fitted, every, Schedule(3, *FINE_STEPS))
    turn = Rotation.from_matrix(fitted.table["attitude"][:, 0] @ views.swapaxes(1, 2)).mean()
    own, others = masters[relation.phase].symmetry, masters[relation.other].symmetry
    # The mean of the equivalents nearby has the symmetry that the two crystals share.
    alike = Rotation.from_matrix((others[:, None] @ turn.as_matrix() @ own).reshape(-1, 3, 3))
    exact = alike[(alike * turn.inv()).magnitude() < DIFFERENT].mean().as_matrix()[None]
    if relation.phase == relation.other:
        turns = equivalent_turns(exact, own, DIFFERENT)
    else:
        turns = exact @ own
        turns = turns[~repeats(turns[None], np.ones((1, len(turns)), bool), others, DIFFERENT)[0]]
    likeness = float(fitted.scores.mean())
    return [relation._replace(turns=turns, likeness=likeness)] if len(turns) else []


class Relatives:
    """The orientations and phases that some ``relations`` lead to, from any match."""

    def __init__(self, relations: Iterable[Relation], phases: int) -> None:
        lists: list[list[tuple[int, NDArray]]] = [[] for _ in range(phases)]
        for relation in relations:
            lists[relation.phase] += [(relation.other, turn) for turn in relation.turns]
        self._counts = np.array(list(map(len, lists)))
        self._turns = np.tile(np.eye(3), (phases, self._counts.max(), 1, 1))
        self._phases = np.full(self._turns.shape[:2], -1)
        for phase, each in enumerate(lists):
            for place, (other, turn) in enumerate(each):
                self._phases[phase, place], self._turns[phase, place] = other, turn

    def phases_of(self, phase: int) -> NDArray[np.intp]:
        return self._phases[phase, : self._counts[phase]]

    def of(self, found: Candidates) -> Candidates:
        """Those of each pattern's first candidate, all with its score."""
        best = found.table[:, :1]
        own = best["phase"][:, 0]
        width = self._counts[own].max(initial=0)
        phases = self._phases[own, :width]
        attitudes = self._turns[own, :width] @ best["attitude"]
        scores = np.where(phases >= 0, best["score"], -np.inf)
        return Candidates.of(attitudes, phases.clip(0), scores, 0.0)


def closest(relations: Sequence[Relation]) -> list[Relation]:
    """Of relations with the likest first, no more for any phase than can be afforded."""
    counts, kept = dict[int, int](), []
    for relation in relations:
        if counts.get(relation.phase, 0) < MOST_RELATIVES:
            counts[relation.phase] = counts.get(relation.phase, 0) + len(relation.turns)
            kept.append(relation)
    return kept


class PhaseComparison:
    """Chooses among refined candidates, fairly between look-alikes.

    A master's origin can be worth more than a small difference in structure. So where look-alikes
    differ in origin, all of them are simulated anew, and those simulations decide between them.
    """

    def __init__(
        self, geometry: Geometry, masters: Sequence[Master], relations: Sequence[Relation] = ()
    ) -> None:
        self.relations = [each for each in relations if each.phase != each.other]
        self._geometry, self._count = geometry, len(masters)
        self._symmetries = [master.symmetry for master in masters]
        self._are_alike = np.eye(self._count, dtype=bool)
        for each in self.relations:
            self._are_alike[each.phase, each.other] = True
        #: Pairs of look-alikes that cannot be put on equal terms, for want of a structure.
        self.unequal: set[tuple[int, ...]] = set()
        equal = list(masters)
        for pair in {tuple(sorted(r[:2])) for r in self.relations if r.likeness > ORIGIN_MATTERS}:
            if len({_origin(masters[phase]) for phase in pair}) > 1:
                try:
                    equal[pair[0]], equal[pair[1]] = _simulated_alike([masters[p] for p in pair])
                except ValueError:
                    self.unequal.add(pair)
        self._level, self._is_resimulated = Level.full(geometry, equal), equal != list(masters)
        if self._is_resimulated:
            self.relations = [self._on_equal_terms(geometry, each) for each in self.relations]

    def _on_equal_terms(self, geometry: Geometry, relation: Relation) -> Relation:
        simulated = _simulated(geometry, self._level, relation.phase, _views())
        starts = _at(relation.turns[0] @ _views(), relation.other)
        fitted = self._level.fit(simulated, starts, starts.present, Schedule(3, *FINE_STEPS))
        return relation._replace(likeness=float(fitted.scores.mean()))

    def ties(self, fidelity: float, significance: float) -> tuple[tuple[int, ...], ...]:
        """The groups of phases that a scan with such typical matches cannot tell apart."""
        least = max(TIE_SHARE * (1 - fidelity**2), 2 * (TIE_DEVIATIONS / significance) ** 2)
        tied = np.zeros((self._count, self._count), dtype=bool)
        for relation in self.relations:
            tied[relation[:2]] |= 1 - relation.likeness < min(least, WIDEST_TIE)
        labels = connected_components(tied, directed=False)[1]
        groups = (tuple(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels))
        return tuple(group for group in groups if len(group) > 1)

    def __call__(
        self, batch: Batch, found: Candidates, ties: Sequence[Sequence[int]] = ()
    ) -> Matches:
        """From ranked candidates. A group of ``ties`` is won by its first phase."""
        scores, phases = found.scores.copy(), found.table["phase"]
        rows, firsts = np.arange(len(batch)), first_of_each(ties, self._count)[phases]
        chosen, close = np.zeros(len(batch), np.intp), found.leading(CLOSE, 1)
        close &= self._are_alike[phases[:, :1], phases]
        if (contested := np.flatnonzero((close & (firsts != firsts[:, :1])).any(axis=1))).size:
            part, rivals = batch.of(contested), found.only(close).of_rows(contested)
            if self._is_resimulated:
                rivals = self._level.fit(part, rivals, rivals.present, TIE_SCHEDULE)
                scores[contested] *= rivals.scores[:, :1] / scores[contested, :1]
                scores[contested] = np.where(rivals.present, rivals.scores, scores[contested])
            chosen[contested] = self._likeliest(part, rivals)
        stands_in = (phases == firsts[rows, chosen, None]) & (scores >= CLOSE * scores[:, :1])
        is_later = (firsts != phases)[rows, chosen] & stands_in.any(axis=1)
        chosen[is_later] = stands_in[is_later].argmax(axis=1)
        is_other = np.arange(scores.shape[1]) != chosen[:, None]
        best, is_other_phase = scores[rows, chosen], phases != phases[rows, chosen, None]
        margin = lead(best, scores.max(axis=1, where=is_other, initial=-np.inf)).clip(0)
        phase_margin = lead(best, scores.max(axis=1, where=is_other_phase, initial=-np.inf)).clip(0)
        if chosen.any():
            found = Candidates(found.table[rows[:, None], np.argsort(is_other, 1, kind="stable")])
        return Matches(found, margin, phase_margin)

    def _keeps_axes(self, relation: Relation) -> bool:
        angles = _angles(relation.turns, np.eye(3), self._symmetries[relation.other])
        return bool(angles.max() < DIFFERENT)

    def _likeliest(self, batch: Batch, rivals: Candidates) -> NDArray[np.intp]:
        """The column of each pattern's best phase, by rings of frequency.

        A plain score favours the blurrier master, and counts what is left of the background.
        """
        whole, explained = self._geometry.whole_images, np.zeros(rivals.table.shape)
        patterns = whole.coefficients(batch.images)
        for phase, (rows, _) in rivals.by_phase(rivals.present):
            rows, own = np.unique(rows), rivals.only(rivals.table["phase"] == phase)
            columns = own.scores[rows].argmax(axis=1)
            best = Candidates(own.table[rows, columns, None])
            templates = self._level.templates(best, batch.viewpoints[rows])
            sums = whole.sums(patterns[rows], whole.coefficients(templates))
            explained[rows, columns] = sums.share_of(sums.explained)
        return explained.argmax(axis=1)

    def findings(
        self, ties: Sequence[Sequence[int]], names: Sequence[str], ids: Sequence[int]
    ) -> list[Finding]:
        """What to tell of the ties, and of the look-alikes that were compared on unequal terms."""
        findings = []
        for group in [*ties, *sorted(self.unequal - set(map(tuple, ties)))]:
            named = [names[phase] for phase in group]
            listed = f"{', '.join(named[:-1])} and {named[-1]}"
            if group in ties:
                text = (
                    f"These patterns cannot tell {listed} apart, so all their points are given to "
                    f"{named[0]}, which is listed first. Decide by chemistry, and list one."
                )
            else:
                text = (
                    f"The master patterns of {listed} look alike but differ in origin, which can "
                    "decide between them, and could not be simulated alike. Give both from one "
                    "source."
                )
            relations = [r for r in self.relations if r.phase == group[0] and r.other in group]
            same = {r.other for r in relations if self._keeps_axes(r)}
            numbers = {
                "phases": named,
                "phase_ids": [ids[phase] for phase in group],
                "same_axes": same == {*group[1:]},
            }
            findings.append(Finding("look-alikes", "doubtful", text, numbers))
        return findings


def first_of_each(ties: Sequence[Sequence[int]], phases: int) -> NDArray[np.intp]:
    """For each phase, the one that stands for it: itself, or the first of its group."""
    first = np.arange(phases)
    for group in ties:
        first[list(group)] = group[0]
    return first


def lead(best: NDArray, rival: NDArray) -> NDArray[np.float64]:
    """With no rival in sight, the lead is over no correlation at all."""
    return best - np.where(rival > -np.inf, rival, 0)


def _origin(master: Master) -> str:
    """Equal for masters that were made in the same way."""
    made = master.description
    if made["kinematical"]:
        return "kinematical"
    return "simulated" if made["origin"] == "simulated" else PurePath(made["source"]).suffix


def _simulated_alike(masters: Sequence[Master]) -> list[Master]:
    energies = [master.description["energy"] for master in masters]
    usual = next(filter(None, energies), USUAL_ENERGY)
    if any(master.description["kinematical"] for master in masters):
        raise ValueError("a kinematical master is used as it was asked for")
    return [
        master
        if _origin(master) == "simulated"
        else resimulated(master, energy or usual, coarse=False)
        for master, energy in zip(masters, energies, strict=True)
    ]
