"""The pure function from patterns to solutions. It knows nothing of files, maps or threads.

A batch takes six steps. It is *prepared* by the screen. The common phases are *searched*, their
candidates *fitted*, and the *phases compared*: those three are the `Matcher`. Each match is
*judged*, a hard point's after further matching, and the results are *recorded*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.imaging.screen import Batch
from tmwidgets.core.matching.bands import SIGNIFICANT
from tmwidgets.core.matching.explanation import Explanation
from tmwidgets.core.orientations import rotations
from tmwidgets.crystal.master import Master
from tmwidgets.indexing import judge, learning
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.judge import Doubts, Judge
from tmwidgets.indexing.lookalikes import Matches
from tmwidgets.indexing.matcher import Matcher
from tmwidgets.indexing.results import RESULTS, Measures
from tmwidgets.indexing.settings import Method
from tmwidgets.indexing.variants import Variants
from tmwidgets.maps.fields import NOT_INDEXED, unsolved
from tmwidgets.running.chunks import even_parts

# Enough to make Python's share small, few enough to stay in the last-level cache.
PIXELS_AT_ONCE, MOST_AT_ONCE = 4_800_000, 384
# The default search takes this many times as many in a batch, and treats their hard ones together.
PARTS_PER_BATCH = 3


class Examination(NamedTuple):
    """For each pattern. ``is_doubtful`` says that it has bands which its match fits poorly."""

    found: Candidates
    margin: NDArray[np.float64]
    significance: NDArray[np.float64]
    explanation: Explanation
    unexplained: NDArray[np.bool_]
    is_doubtful: NDArray[np.bool_]


class Verdict(NamedTuple):
    """For each pattern. ``error_factor`` is what its fit's uncertainty is to be multiplied by."""

    significance: NDArray[np.float64]
    unexplained: NDArray[np.bool_]
    is_blend: NDArray[np.bool_]
    error_factor: NDArray[np.float64]


class Indexer(Matcher):
    """Each solution depends only on its own pattern and start, and on what `learn` was given.

    Starts are second opinions for hard points, unless it ``refines``. ``is_denoised`` says that the
    patterns were averaged with their neighbours.
    """

    def __init__(
        self,
        geometry: Geometry,
        masters: Sequence[Master],
        settings: Method,
        variants: Variants = None,
        is_denoised: bool = False,
        refines: bool = False,
    ) -> None:
        super().__init__(geometry, masters, settings, variants, refines)
        self.judge, self._is_denoised = Judge(geometry, masters), is_denoised
        self.fields = list(RESULTS)
        self._at_once = min(PIXELS_AT_ONCE // geometry.grid.live.size + 1, MOST_AT_ONCE)
        self.batch_size = self._at_once * (PARTS_PER_BATCH if self.works_harder else 1)

    def learn(self, patterns: NDArray, viewpoints: NDArray) -> None:
        """Find the masters' relations, and the `profile` of a sample of the scan."""
        batch = self.geometry.screen.prepare(patterns, viewpoints)[0]
        if self.refiner is not None:
            self.find_relations()
            if len(batch):
                self.use(learning.learned_profile(self, self.judge, batch))

    def __call__(
        self, patterns: NDArray, viewpoints: NDArray, starts: NDArray[np.void] | None = None
    ) -> NDArray[np.void]:
        """Solutions for about ``batch_size`` patterns (n, rows, columns) and viewpoints (n, 3)."""
        solutions = unsolved(self.fields, len(patterns), self.settings.keep_n)
        prepare, usable, looks = self.geometry.screen.prepare, np.zeros(len(patterns), bool), []
        for part in even_parts(len(patterns), self._at_once):
            batch, usable[part] = prepare(patterns[part], viewpoints[part])
            if len(batch):
                own = None if starts is None else starts[part][usable[part]]
                looks.append(self._first_look(batch, own))
        if not looks:
            return solutions
        matches = Matches.stacked([each for each, _ in looks])
        doubts = Doubts(*map(np.concatenate, zip(*(each for _, each in looks), strict=True)))
        unexplained, is_blend = np.zeros((2, len(doubts.lead)), dtype=bool)
        verdict = Verdict(doubts.significance, unexplained, is_blend, doubts.error_factor)
        # The few that need more work are gathered, since Python's share of it is paid per call.
        is_open = doubts.is_hard | self._may_be_blend(doubts) | (doubts.significance < judge.WEAK)
        for part in even_parts(int(is_open.sum()), self._at_once):
            rows = np.flatnonzero(is_open)[part]
            points = np.flatnonzero(usable)[rows]
            batch = prepare(patterns[points], viewpoints[points])[0]
            own = None if starts is None else starts[points]
            again, left = self._with_more_work(batch, matches.of_rows(rows), doubts.of(rows), own)
            matches = matches.with_rows(rows, again)
            for whole, some in zip(verdict, self._verdict(batch, again.found, left), strict=True):
                whole[rows] = some
        solutions[usable] = self._records(matches, verdict)
        return solutions

    def index(self, batch: Batch) -> tuple[Candidates, NDArray]:
        """Ranked candidates of all phases, and the best one's lead over the next."""
        return self.matches(batch)[:2]

    def examine(self, batch: Batch) -> Examination:
        """Index a sample, and measure all that can be said of each match. It needs no `learn`."""
        found, margin, quick, seen = learning.surveyed(self, self.judge, batch)
        standards = judge.learned_standards(seen, quick, found.table["phase"][:, 0], self.masters)
        standard = judge.standards_for(standards, found)
        unexplained = self.judge.is_unexplained(seen, standard, self.leads(found))
        is_doubtful = judge.is_false(seen, judge.DOUBTFUL)
        return Examination(found, margin, seen.significance, seen, unexplained, is_doubtful)

    @property
    def _judges(self) -> bool:
        """A template that is degrees off proves nothing, and nor does a sample with no match."""
        wants_any = self.settings.min_score is not None and not self.profile.fine_to_coarse_ratio
        return self.refiner is not None and not wants_any

    def _first_look(self, batch: Batch, starts: NDArray | None) -> tuple[Matches, Doubts]:
        if starts is not None and self.refines:
            matches = self.refined(batch, starts)
        else:
            matches = self.matches(batch, self.profile.first_phases)
        doubts = self._doubts(batch, matches.found) if self._judges else Doubts.none(len(batch))
        return matches, doubts

    def _may_be_blend(self, doubts: Doubts) -> NDArray[np.bool_]:
        """An average of two grains in equal parts does not tell which of them the point lies in."""
        return (doubts.lead < judge.CONTESTED) & self._is_denoised

    def _verdict(self, batch: Batch, found: Candidates, doubts: Doubts) -> Verdict:
        significance, may_be_blend = doubts.significance, self._may_be_blend(doubts)
        unexplained, is_blend = np.zeros((2, len(batch)), dtype=bool)
        is_examined = doubts.may_be_unexplained | may_be_blend
        if (rows := np.flatnonzero(is_examined)).size:
            part, own = batch.of(rows), found.of_rows(rows)
            standard = judge.standards_for(self.profile.standards, own)
            grains = self.fitted_grains(part, own, significance[rows] > SIGNIFICANT)
            seen = self.judge.explained(part, self.at_peaks(part, own), grains, standard)
            significance[rows] = seen.significance
            unexplained[rows] = self.judge.is_unexplained(seen, standard, doubts.lead[rows])
            is_blend[rows] = may_be_blend[rows] & (seen.second_grain_ratio > judge.OVERLAP)
        if (rows := np.flatnonzero(~is_examined & (significance < judge.WEAK))).size:
            significance[rows] = self.judge.significance(batch.of(rows), found.of_rows(rows))
        return Verdict(significance, unexplained, is_blend, doubts.error_factor)

    def _with_more_work(
        self, batch: Batch, matches: Matches, doubts: Doubts, starts: NDArray | None
    ) -> tuple[Matches, Doubts]:
        """Hard points get second opinions, and those that are still very hard a deeper search."""
        has_more_phases = len(self.profile.first_phases) < len(self.masters) and not self.refines
        if (self.works_harder or has_more_phases) and (rows := np.flatnonzero(doubts.is_hard)).size:
            part, own = batch.of(rows), None if starts is None else starts[rows]
            has_bands = doubts.significance[rows] > SIGNIFICANT
            again = self.with_second_opinions(part, matches.of_rows(rows), has_bands, own)
            matches = matches.with_rows(rows, again)
            doubts.update(rows, self._doubts(part, again.found))
        if self.works_harder and (rows := np.flatnonzero(doubts.is_very_hard)).size:
            part = batch.of(rows)
            again = self.searched_deeper(part, matches.of_rows(rows))
            matches = matches.with_rows(rows, again)
            doubts.update(rows, self._doubts(part, again.found))
        return matches, doubts

    def _doubts(self, batch: Batch, found: Candidates) -> Doubts:
        second = self.unrelated(found)
        return self.judge.doubts(batch, found, second, self.leads(found, second), self.profile)

    def _accepted(self, matches: Matches, verdict: Verdict) -> NDArray[np.bool_]:
        if (least := self.settings.min_score) is None and self._judges:
            return (verdict.significance > SIGNIFICANT) & ~verdict.unexplained & ~verdict.is_blend
        return matches.found.scores[:, 0] >= (-1 if least is None else least)

    def _records(self, matches: Matches, verdict: Verdict) -> NDArray[np.void]:
        kept = matches.found.first(self.settings.keep_n)
        records = unsolved(self.fields, *kept.table.shape)
        for phase, places in kept.by_phase(kept.present):
            orientations = kept.table["attitude"][places] @ self.geometry.to_sample.T
            if not self.refines:
                symmetry = self._symmetries[phase]
                orientations = rotations.into_fundamental_zone(orientations, symmetry)
            records["quaternions"][places] = rotations.to_quaternions(orientations)
            records["phases"][places] = phase
        accepted, best = self._accepted(matches, verdict), kept.first(1)
        records["phases"][~accepted] = NOT_INDEXED
        table = kept.only(kept.present & accepted[:, None]).with_nan()
        table["uncertainty"] *= verdict.error_factor[:, None]
        rejected = best.only(best.present & ~accepted[:, None]).with_nan()[:, 0]
        margin = np.where(accepted, matches.margin, np.nan)
        phase_margin = np.where(accepted & (len(self.masters) > 1), matches.phase_margin, np.nan)
        unexplained = verdict.unexplained & ~accepted
        measures = Measures(
            table, rejected, margin, phase_margin, verdict.significance, unexplained
        )
        for field in self.fields:
            records[field.name] = RESULTS[field](measures)
        return records
