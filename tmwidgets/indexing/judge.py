"""Whether to believe a match: is it above the noise, and does it explain the pattern's bands?

Every match gets a `QuickLook`, and those that it leaves in doubt an `Explanation`. Neither depends
on a pattern's contrast. No simulation explains all of a real pattern, though, and how much a right
match leaves depends on the camera and the master. So each phase has a `Standard`, from a sample.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.imaging.screen import Batch
from tmwidgets.core.matching.bands import SIGNIFICANT, RingSums
from tmwidgets.core.matching.explanation import (
    ANOTHER_GRAIN,
    Explainer,
    Explanation,
    Residuals,
    fidelity_of,
)
from tmwidgets.crystal.master import Master
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.levels import Level
from tmwidgets.indexing.profile import Profile, Standard

# Standard deviations at which a residual surely holds bands.
BANDED = 3.5
# A phase's typical fidelity is this quantile of its sampled points', since the rest may be of
# another phase. Its other typical measures are medians of the points with this share of that.
TYPICAL, FAITHFUL = 0.8, 0.9
# How far a `Standard` lies from what is typical: factors, but a difference for the share of the
# bands. The superalloy's carbides, taken for nickel, are at 0.8, 0.6, 1.6, 1.7 and 0.15. A phase
# that the sample lacks is held more loosely to another's, since one master is truer than the next.
OWN_SLACK = Standard(0.87, 0.83, 1.27, 1.5, 0.08)
OTHERS_SLACK = Standard(0.66, 0.8, 2.0, 1.5, 0.3)
# Overlapping grains are fitted less exactly than one, and may leave this much more of the bands.
OVERLAP_SLACK = 0.1
# Noise hides bands from the line sums. But a match is also in doubt if it leads an unrelated one by
# under this share of its score. Less evidence then does, and none if this share of the pattern is
# white noise, for which the fidelity allows.
CONTESTED, FAINTLY_BANDED, MOSTLY_WHITE = 0.25, 1.5, 0.3
# Two grains overlap in about equal parts from this `second_grain_ratio` on.
OVERLAP = 0.45
# Whatever the standard, a match is false if its fidelity is under this, it leaves the first share
# of the bands, and its `second_grain_ratio` is over the second. Right matches have a ratio near
# 0.05, even by a kinematical master.
POOR_FIDELITY, FALSE = 0.55, (0.5, 0.3)
# A scan whose typical match is this poor has, at best, a pattern centre that is far off.
DOUBTFUL = (0.35, 0.15)
# A significance under this is measured in the whole pattern.
WEAK = 2 * SIGNIFICANT
# Shares of a standard's fidelity. Under the first a contested match is false, and under the second
# any match is likely to be.
POOR, VERY_POOR = 0.9, 0.6
# A rival with under this share of the best score adds too little, if it is a grain at all.
SECOND_GRAIN = 0.35
# The correlation of two grains' templates, at most: that of twins.
SHARED_BY_GRAINS = 0.25
# How much patterns of one scan differ in sharpness, as a share of its typical one.
SHARPNESS_SPREAD = 0.7
# Under this `fine_to_coarse_ratio` a fit hardly leaves the blurred pattern's peak.
LEAST_SHARPNESS = 0.25
# The power of the blur that the error grows as, in a fit that a `LastStep` ends early.
GROWTH_WITH_BLUR = 0.55


class QuickLook(NamedTuple):
    """What a few dozen squares of each pattern tell of its match. See `Standard` and `RingSums`."""

    explained: NDArray[np.float64]
    whiteness: NDArray[np.float64]
    significance: NDArray[np.float64]
    fine_to_coarse_ratio: NDArray[np.float64]
    ratio_error: NDArray[np.float64]
    noise_colour: NDArray[np.float64]

    @property
    def fidelity(self) -> NDArray[np.float64]:
        return fidelity_of(self.explained, self.whiteness)

    @property
    def residual_to_noise(self) -> NDArray[np.float64]:
        return (1 - self.explained) / (self.whiteness + 1e-9)

    def meets(self, standard: Any) -> NDArray[np.bool_]:
        """For a `Standard` of arrays, from `standards_for`."""
        is_faithful = self.fidelity >= standard.quick_fidelity
        is_quiet = self.residual_to_noise <= standard.quick_residual_to_noise
        return is_faithful & is_quiet & (standard.is_known > 0)

    def with_second_grain(self, explained: NDArray) -> "QuickLook":
        """Given what another grain would explain by itself."""
        first, shared = self.explained, SHARED_BY_GRAINS
        added = (np.sqrt(explained) - shared * np.sqrt(first)).clip(0) ** 2 / (1 - shared**2)
        return self._replace(explained=first + added)

    def error_factor(
        self, typical_ratio: float, growth: NDArray | float = 1.0
    ) -> NDArray[np.float64]:
        """How much each pattern's blur and the colour of its noise enlarge an orientation's error.

        A noisy pattern hardly shows its own blur, so that is weighed against the scan's typical.
        """
        own = 1 / (1 + (self.ratio_error / (SHARPNESS_SPREAD * typical_ratio)) ** 2)
        ratio = own * self.fine_to_coarse_ratio + (1 - own) * typical_ratio
        blurrier = typical_ratio / ratio.clip(LEAST_SHARPNESS)
        return np.sqrt(self.noise_colour) / typical_ratio * blurrier**growth


class Doubts(NamedTuple):
    """What a quick look leaves open about each match.

    Attributes
    ----------
    significance, error_factor
        The match's significance, and what its fit's uncertainty is to be multiplied by.
    lead
        Its lead over the best unrelated candidate, as a share of its score.
    is_hard, is_very_hard
        Whether a better match may have been missed, and whether that is likely.
    may_be_unexplained
        Whether an `Explanation` could find bands of no given phase.
    """

    significance: NDArray[np.float64]
    error_factor: NDArray[np.float64]
    lead: NDArray[np.float64]
    is_hard: NDArray[np.bool_]
    is_very_hard: NDArray[np.bool_]
    may_be_unexplained: NDArray[np.bool_]

    @classmethod
    def none(cls, count: int) -> "Doubts":
        """Of matches that are not judged."""
        unknown = np.full(count, np.nan)
        return cls(unknown, np.ones(count), unknown, *np.zeros((3, count), dtype=bool))

    def of(self, rows: NDArray[np.intp]) -> "Doubts":
        return Doubts._make(each[rows] for each in self)

    def update(self, rows: NDArray[np.intp], others: "Doubts") -> None:
        for own, new in zip(self, others, strict=True):
            own[rows] = new


class Judge:
    """Measures matches. Those who call it decide what to do about them."""

    def __init__(self, geometry: Geometry, masters: Sequence[Master]) -> None:
        self._geometry, self._level = geometry, Level.full(geometry, masters)

    @cached_property
    def _explainer(self) -> Explainer:
        return Explainer(self._geometry.whole_images)

    def quick_look(self, batch: Batch, found: Candidates) -> QuickLook:
        """At each pattern's first candidate."""
        first, squares = found.first(1), self._geometry.small_squares
        rings = squares.rings
        measured = np.zeros((3, len(batch), len(rings.sizes)))
        for phase, (rows, _) in first.by_phase(first.present):
            given = (batch.images, batch.viewpoints, rows, first.table["attitude"][rows, 0])
            measured[:, rows] = squares.sums(self._level.textures[phase], *given)
        sums = RingSums(measured[0], measured[1], measured[2], rings)
        # So few squares tell the noise roughly, and a poor match must not hide in too much of it.
        whiteness = sums.whiteness() * max(1 - 2 * np.sqrt(2 / rings.sizes[-1]), 0.5)
        return QuickLook(
            sums.share_of(sums.explained),
            whiteness,
            sums.significance(),
            *sums.fine_to_coarse_ratio(),
            sums.noise_colour(),
        )

    def doubts(
        self, batch: Batch, found: Candidates, second: Candidates, lead: NDArray, profile: Profile
    ) -> Doubts:
        """About first candidates, given the best unrelated ones and the ``lead`` over those."""
        alone = quick = self.quick_look(batch, found)
        standard = standards_for(profile.standards, found)
        may_overlap = (
            ~quick.meets(standard) & (second.scores > SECOND_GRAIN * found.scores[:, :1])[:, 0]
        )
        if may_overlap.any():  # At a boundary, two grains together explain the pattern
            second = second.only(may_overlap[:, None])
            quick = quick.with_second_grain(self.quick_look(batch, second).explained)
        significance, is_contested = (
            quick.significance * profile.significance_scale,
            lead < CONTESTED,
        )
        is_hard = ~quick.meets(standard) | ((significance < WEAK) & is_contested)
        is_very_hard = is_contested | (quick.fidelity < VERY_POOR * standard.quick_fidelity)
        # Of the three signs of another phase, a clear match needs two.
        is_quiet = (
            quick.residual_to_noise * OWN_SLACK.quick_residual_to_noise
            < standard.quick_residual_to_noise
        )
        is_safe = is_quiet & (standard.residual_band_share >= 1) & (standard.is_known > 0)
        growths = [GROWTH_WITH_BLUR if step.stretch else 1.0 for step in profile.last_steps]
        ratio, growth = profile.fine_to_coarse_ratio, np.take(growths, found.table["phase"][:, 0])
        return Doubts(
            significance,
            profile.error_scale * alone.error_factor(ratio, growth)
            if ratio
            else np.ones(len(batch)),
            lead,
            is_hard,
            # What matches nothing has been through the whole libraries already.
            is_hard & is_very_hard & (significance > SIGNIFICANT - 1),
            is_hard & (is_contested | ~is_safe),
        )

    def residuals(self, batch: Batch, found: Candidates) -> Residuals:
        """What each pattern's first candidate leaves of it."""
        templates = self._level.templates(found, batch.viewpoints)
        return Residuals(self._geometry.whole_images, batch.images, templates)

    def significance(self, batch: Batch, found: Candidates) -> NDArray[np.float64]:
        """Of each first candidate, in the whole pattern."""
        whole, templates = (
            self._geometry.whole_images,
            self._level.templates(found, batch.viewpoints),
        )
        return whole.sums(*map(whole.coefficients, (batch.images, templates))).significance()

    def explained(
        self, batch: Batch, found: Candidates, grains: Candidates, standard: Any = None
    ) -> Explanation:
        """How well each first candidate and some further ``grains`` explain the pattern.

        One that meets the rest of a ``standard`` is spared the search for bands, and has none left.
        """
        residuals = self.residuals(batch, found)
        for column in grains.table.T:
            if (rows := np.flatnonzero(column["score"] > -np.inf)).size:
                grain = Candidates(column[rows, None])
                residuals.subtract(self._level.templates(grain, batch.viewpoints[rows]), rows)
        if standard is None:
            return self._explainer(residuals)
        seen = self._explainer(residuals, np.empty(0, np.intp))
        is_poor = seen.fidelity < np.maximum(standard.fidelity, POOR_FIDELITY)
        is_loud = residual_to_noise(seen) > standard.residual_to_noise
        return self._explainer(residuals, np.flatnonzero(is_poor | is_loud))

    def is_unexplained(self, seen: Explanation, standard: Any, lead: NDArray) -> NDArray[np.bool_]:
        """Which patterns have bands of no given phase, by a `Standard` of arrays.

        ``lead`` is each match's over the best unrelated one, as a share of its score.
        """
        is_contested = (lead < CONTESTED) & (seen.significance > SIGNIFICANT)
        white_error = np.sqrt(2 / self._geometry.whole_images.rings.sizes[-1])
        at_best = fidelity_of(seen.correlation**2, seen.whiteness * (1 + 3 * white_error))
        # It takes two of three signs. Each alone has an innocent cause: coloured noise, strong
        # contrast, many grains. The first two share the noise's measure, and so must allow for it.
        is_poor = seen.fidelity < standard.fidelity
        is_loud = residual_to_noise(seen) > standard.residual_to_noise
        allowance = OVERLAP_SLACK * (seen.second_grain_ratio > 2 * ANOTHER_GRAIN)
        is_banded = seen.residual_band_share > standard.residual_band_share + allowance
        is_surely_poor = at_best < standard.fidelity
        has_signs = np.where(is_banded, is_poor | is_loud, is_loud & is_surely_poor)
        enough = np.where(is_contested | (is_surely_poor & is_banded), FAINTLY_BANDED, BANDED)
        leaves_bands = has_signs & (seen.evidence > enough)
        is_no_overlap = (seen.whiteness > MOSTLY_WHITE) | (seen.second_grain_ratio < OVERLAP)
        is_false_tie = is_contested & (at_best < POOR * standard.fidelity) & is_no_overlap
        # The blurred patterns of deformed metal can look false, but their matches lead clearly.
        is_wrong = is_false(seen) & (is_contested | (standard.is_known == 0))
        # In a scan that is mostly doubtful, a poor match needs no rival to be thought false.
        is_wrong |= is_false(seen, (DOUBTFUL[0], -1)) & (standard.is_mostly_false > 0)
        return leaves_bands | is_false_tie | is_wrong


def residual_to_noise(seen: Explanation) -> NDArray[np.float64]:
    return (1 - seen.correlation**2) / (seen.whiteness + 1e-9)


def is_false(seen: Explanation, limits: tuple[float, float] = FALSE) -> NDArray[np.bool_]:
    """Which matches fail to explain their patterns' bands by any standard."""
    is_poor = (seen.fidelity < POOR_FIDELITY) & (seen.evidence > BANDED)
    return is_poor & (seen.residual_band_share > limits[0]) & (seen.second_grain_ratio > limits[1])


def standards_for(standards: Sequence[Standard], found: Candidates) -> Any:
    """A `Standard` of arrays (n,): for each pattern, that of its first candidate's phase."""
    return Standard(*np.array(standards, dtype=float)[found.table["phase"][:, 0]].T)


def learned_standards(
    seen: Explanation, quick: QuickLook, phases: NDArray, masters: Sequence[Master]
) -> tuple[Standard, ...]:
    """Each phase's own, unless its sampled points are none, or poor beside another phase's."""
    is_doubtful = is_false(seen, DOUBTFUL)
    good = (seen.significance > SIGNIFICANT) & ~is_doubtful
    if is_doubtful.sum() > good.sum():  # The few good ones may be chance
        return (Standard(is_mostly_false=True),) * len(masters)
    typical = {int(p): _typical(seen, quick, good & (phases == p)) for p in np.unique(phases[good])}
    is_kinematical = [master.description["kinematical"] for master in masters]
    standards = []
    for phase, kind in enumerate(is_kinematical):
        if not (alike := [typical[p] for p in typical if is_kinematical[p] == kind]):
            standards.append(Standard())
            continue
        standard = _relaxed(max(alike, key=lambda each: each.fidelity), OTHERS_SLACK)
        if (own := typical.get(phase)) is not None and (
            own.fidelity >= standard.fidelity
            or own.residual_band_share <= standard.residual_band_share
        ):
            standard = _relaxed(own, OWN_SLACK)
        standards.append(standard._replace(is_known=True))
    return tuple(standards)


def _typical(seen: Explanation, quick: QuickLook, own: NDArray[np.bool_]) -> Standard:
    fidelity = float(np.quantile(seen.fidelity[own], TYPICAL))
    faithful = own & (seen.fidelity >= FAITHFUL * fidelity)
    measures = [
        quick.fidelity,
        residual_to_noise(seen),
        quick.residual_to_noise,
        seen.residual_band_share,
    ]
    return Standard(fidelity, *np.median(np.array(measures)[:, faithful], axis=1).tolist())


def _relaxed(typical: Standard, slack: Standard) -> Standard:
    scaled = Standard(*np.multiply(typical[:4], slack[:4]).tolist())
    share = typical.residual_band_share
    # Where right matches leave most of the bands, as on the real steel, that share tells nothing.
    most = share + max(slack.residual_band_share, 1.2 * share**2)
    return scaled._replace(residual_band_share=most)
