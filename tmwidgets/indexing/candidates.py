"""What searches and refiners pass along: a few orientations for each pattern of a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.orientations.selection import repeats

# Orientations nearer than this are one answer: about the width of a correlation peak.
DIFFERENT = np.radians(3)
# How many each phase's search is asked for, beyond those that are to be kept.
SPARE = 4
# A sparse library's answer stands if its runner-up has less than this share of the best score.
# From 0.8 on, it would miss about one very noisy pattern in a thousand.
CLEAR_WIN = 0.72
CANDIDATE = np.dtype(
    [
        ("attitude", "f8", (3, 3)),
        ("phase", "i8"),
        ("score", "f8"),
        ("uncertainty", "f8"),
        ("peak_height", "f8"),
        ("shift", "f8", 2),  # Of the pattern from this attitude's template, if an XCF has told
    ]
)

# NumPy copies records field by field, and plain bytes several times as fast.
AS_BYTES = np.dtype((np.void, CANDIDATE.itemsize))

Places = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True)
class Candidates:
    """A ``table`` (patterns, k) of `CANDIDATE`, in which a score of -inf marks an empty place.

    Each may be up to ``reach`` radians from its correlation peak. Uncertainties are in radians.
    """

    table: NDArray[np.void]
    reach: float = 0.0

    @classmethod
    def of(
        cls, attitudes: NDArray, phases: NDArray | int, scores: NDArray, reach: float
    ) -> "Candidates":
        table = np.empty(scores.shape, CANDIDATE)
        table["attitude"], table["phase"], table["score"] = attitudes, phases, scores
        table["uncertainty"] = table["peak_height"] = table["shift"] = np.nan
        return cls(table, reach)

    @classmethod
    def none(cls, count: int) -> "Candidates":
        """One empty place for each of so many patterns."""
        return cls.of(np.eye(3), 0, np.full((count, 1), -np.inf), 0.0)

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """More candidates for the same patterns."""
        return cls._concatenated(parts, axis=1)

    @classmethod
    def stacked(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """The candidates of more patterns."""
        width = max(part.table.shape[1] for part in parts)
        return cls._concatenated([part.first(width) for part in parts], axis=0)

    @classmethod
    def _concatenated(cls, parts: Sequence["Candidates"], axis: int) -> "Candidates":
        table = np.concatenate([part._bytes for part in parts], axis)
        return cls(table.view(CANDIDATE), max(part.reach for part in parts))

    @property
    def _bytes(self) -> NDArray[np.void]:
        return self.table.view(AS_BYTES)

    def _holding(self, table: NDArray[np.void]) -> "Candidates":
        return Candidates(table.view(CANDIDATE), self.reach)

    @property
    def scores(self) -> NDArray[np.float64]:
        return self.table["score"]

    @property
    def present(self) -> NDArray[np.bool_]:
        return self.scores > -np.inf

    def only(self, kept: NDArray[np.bool_]) -> "Candidates":
        """A copy, with the other places emptied."""
        copy = self._holding(self._bytes.copy())
        copy.scores[~kept] = -np.inf
        return copy

    def with_nan(self) -> NDArray[np.void]:
        """A copy of the table, in which the empty places' measures are NaN."""
        table = self.table.copy()
        for name in ("score", "uncertainty", "peak_height"):
            table[name][~self.present] = np.nan
        return table

    def first(self, count: int) -> "Candidates":
        """The first ``count`` of each pattern, with empty places if there are fewer."""
        size = self.table.shape[1]
        if count <= size:
            return Candidates(self.table[:, :count], self.reach)
        wider = self._holding(self._bytes[:, np.arange(count) % size])
        return wider.only(np.broadcast_to(np.arange(count) < size, wider.table.shape))

    def ranked(self) -> "Candidates":
        """Best first, without the columns that are empty throughout."""
        used = max(1, int(self.present.sum(axis=1).max(initial=0)))
        order = np.argsort(-self.scores, axis=1, kind="stable")[:, :used]
        return self._holding(self._bytes[np.arange(len(order))[:, None], order])

    def distinct(self, symmetries: Sequence[NDArray]) -> "Candidates":
        """Ranked, without those that repeat a better one."""
        ranked = self.ranked()
        kept, table = ranked.present, ranked.table
        for phase in ranked.phases_among(kept):
            among = kept & (table["phase"] == phase)
            kept &= ~repeats(table["attitude"], among, symmetries[phase], DIFFERENT)
        return ranked if (kept == ranked.present).all() else ranked.only(kept).ranked()

    def leading(self, share: float, at_least: int) -> NDArray[np.bool_]:
        """Of ranked candidates, the first few and any with this share of the best score."""
        return self.earliest(at_least) | (
            self.present & (self.scores >= share * self.scores[:, :1])
        )

    def earliest(self, count: int) -> NDArray[np.bool_]:
        """The first so many, as far as they are present."""
        return self.present & (np.arange(self.table.shape[1]) < count)

    def runners_up(self) -> NDArray[np.bool_]:
        """Of ranked candidates, the first two, and the first of another phase than the best's."""
        is_other = self.present & (self.table["phase"] != self.table["phase"][:, :1])
        return self.earliest(2) | (is_other & (is_other.cumsum(axis=1) == 1))

    def without(self, others: "Candidates", symmetries: Sequence[NDArray]) -> "Candidates":
        """A copy, without those that repeat one of ``others``."""
        both, kept = Candidates.joined([others, self]), self.present
        for phase in self.phases_among(kept):
            among = both.present & (both.table["phase"] == phase)
            repeated = repeats(both.table["attitude"], among, symmetries[phase], DIFFERENT)
            kept &= ~repeated[:, others.table.shape[1] :]
        return self.only(kept)

    def unclear(self, leaders: int = 1, share: float = CLEAR_WIN) -> NDArray[np.intp]:
        """Of ranked candidates, the patterns for which more than so many come near the best."""
        best, rival = self.first(leaders + 1).scores.T[[0, -1]]
        return np.flatnonzero(~(rival < share * best))

    def of_rows(self, rows: NDArray[np.intp]) -> "Candidates":
        return self._holding(self._bytes[rows])

    def of_columns(self, columns: NDArray[np.intp]) -> "Candidates":
        """One candidate of each pattern."""
        return self._holding(self._bytes[np.arange(len(columns)), columns, None])

    def with_rows(self, rows: NDArray[np.intp], others: "Candidates") -> "Candidates":
        """A copy in which these patterns have other candidates."""
        width = max(self.table.shape[1], others.table.shape[1])
        table = self.first(width)._bytes.copy()
        table[rows] = others.first(width)._bytes
        return self._holding(table)

    def by_phase(self, chosen: NDArray[np.bool_]) -> Iterator[tuple[int, Places]]:
        """Each phase among the chosen candidates, and where in the table they are."""
        for phase in self.phases_among(chosen):
            rows, columns = np.nonzero(chosen & (self.table["phase"] == phase))
            yield phase, (rows, columns)

    def phases_among(self, chosen: NDArray[np.bool_]) -> list[int]:
        return np.flatnonzero(np.bincount(self.table["phase"][chosen])).tolist()
