"""Learning how a camera turns templates into patterns, from the patterns of a sample.

A pattern p is modelled from its template t as

    p = g C · (H ∗ t) + F + n

with a gain g of its own, the contrast C across the screen, a radial transfer function H (the blur,
and the background correction), a fixed pattern F and noise n of a radial power spectrum N. Each
part is a linear regression while the others are held, so they are learned in turn. Dividing by √N
then makes the noise white, and least squares the most likely fit.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from tmwidgets.core.imaging.camera import Camera, Lens, contrast_basis
from tmwidgets.core.imaging.grid import PixelGrid

# In pixels. Templates reach this far beyond the screen, so that the blur does not wrap round.
MARGIN = 8
# The screen's edge fades in over this share of its side: a hard edge leaks into every frequency.
TAPER = 0.03
KNOTS = 16
# Of the mean power. Frequencies that smoothing has emptied hold only rounding and leakage.
NOISE_FLOOR = 0.01
# With fewer grains, a fixed pattern cannot be told from their bands.
FEWEST_GRAINS = 4
# Small grains beside a large one all show its bands faintly. What they share is not the camera's if
# it correlates this well with any grain's bands; by chance it reaches about half of that.
GHOST_CORRELATION = 0.2
# Of a pattern's variance: a weaker fixed pattern moves no orientation measurably.
WEAKEST_FIXED_PATTERN = 0.03
# The fixed pattern is rounded to this share of its RMS, which loses 2% of it and packs small.
FIXED_PATTERN_STEP = 0.5
# In cycles per screen height. Slower waves are shaped by the background correction, not by blur.
SLOWEST_BLURRED = 5.0
# In screen heights: the blurs that are tried.
BLURS = np.linspace(0, 0.08, 801)
PER_PART = 8


class Response:
    """A camera's response to templates, which `learn` improves step by step.

    Parameters
    ----------
    grid
        The screen's pixels.
    images
        Normalised patterns on that grid.
    grains
        Each pattern's grain, numbered from 0. Every grain has the same weight.
    each
        `map`, or a pool of threads' own.

    Attributes
    ----------
    shape, corner
        Of the templates, which cover the screen and a margin.
    whitened
        The patterns less the fixed pattern, as rows in which the noise is white.
    shared_share
        The share of the residual that the patterns of one grain have in common.
    independent_pixels
        How many independent values a whitened pattern holds.
    """

    def __init__(
        self, grid: PixelGrid, images: NDArray, grains: NDArray[np.intp], each: Callable = map
    ) -> None:
        self._grid, self._grains, self._map = grid, grains, each
        rows, columns = (fft.next_fast_len(side + 2 * MARGIN, real=True) for side in grid.shape)
        self.shape = (rows, columns)
        self.corner = (-MARGIN * grid.pitch, -MARGIN * grid.pitch)
        self._screen = np.s_[..., MARGIN : MARGIN + grid.shape[0], MARGIN : MARGIN + grid.shape[1]]
        self._images, self._window = grid.unpadded(images), _window(grid.live)
        self._weights = (1 / np.bincount(grains)[grains]).astype(np.float32)
        self._basis = contrast_basis(grid.shape)
        # Knots crowd at low frequencies, where a background correction cuts in.
        self._radii = np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
        self._knots = np.linspace(0, np.sqrt(0.6), KNOTS + 2)[2:] ** 2
        self._hats = np.stack([self._radial(one).ravel() for one in np.eye(KNOTS)])

        self._transfer, self._noise = np.ones(KNOTS), np.ones(KNOTS)
        self._contrast = np.eye(self._basis.shape[-1])[0]
        self._fixed = np.zeros(grid.shape, np.float32)
        self._fixed_by_others = np.zeros((grains.max() + 1, *grid.shape), np.float32)
        self.shared_share = 0.0
        self._update()

    def learn(self, templates: NDArray[np.float32], times: int = 1) -> NDArray[np.float32]:
        """Improve every part from the patterns' templates (n, *shape), and `simulate` those."""
        templates = templates - templates.mean(axis=(1, 2), keepdims=True)
        spectra = self._in_parts(fft.rfft2, templates)
        blurred = self._in_parts(self._blurred, spectra)
        for _ in range(times):
            targets = self._images - self._fixed_by_others[self._grains]
            self._learn_transfer(templates, blurred, targets)
            blurred = self._in_parts(self._blurred, spectra)
            self._learn_contrast(blurred, targets)
            models = self._centred(blurred * self._contrast_map)
            residuals = self._images - self._gains(models, targets) * models
            self._learn_fixed_pattern(residuals, models)
        self._learn_noise(residuals - self._fixed_by_others[self._grains])
        self._update()
        return self._in_parts(self._whiten, blurred * self._contrast_map)

    def simulate(self, templates: NDArray[np.float32]) -> NDArray[np.float32]:
        """Templates (n, *shape) as the camera would show them, whitened."""
        return self._whiten(self._blurred(fft.rfft2(templates)) * self._contrast_map)

    def _whiten(self, images: NDArray[np.float32]) -> NDArray[np.float32]:
        """Rows of Fourier coefficients, of unit norm, in which the noise is white."""
        return _unit_rows(self._spectra(self._centred(images)) * self._whitening)

    def camera(self, lens: Lens | None) -> Camera:
        """What has been learned."""
        frequencies = self._knots / self._grid.pitch
        fixed = self._fixed * np.float32(np.sqrt(self._grid.size))
        strength = float(np.mean(fixed[self._grid.live] ** 2))
        kept = None
        if strength > WEAKEST_FIXED_PATTERN:
            step = np.float32(FIXED_PATTERN_STEP * np.sqrt(strength))
            kept = np.rint(fixed / step).clip(-127, 127).astype(np.int8) * step
        power = self._hats @ self._template_power.ravel()
        blur, height = _gaussian(frequencies, self._transfer, power / self._noise)
        transfer = self._transfer / height
        return Camera(lens, kept, blur, self._contrast, frequencies, transfer, self._noise)

    def _update(self) -> None:
        self._transfer_map = self._radial(self._transfer)
        self._contrast_map = (self._basis @ self._contrast).astype(np.float32)
        noise = np.exp(self._radial(np.log(self._noise)))
        self._whitening = 1 / np.sqrt(noise + np.float32(NOISE_FLOOR))
        pixels = np.sum(self._window**2) ** 2 / np.sum(self._window**4)
        self.independent_pixels = float(pixels * np.mean(noise * self._whitening**2))
        targets = self._images - self._fixed_by_others[self._grains]
        self.whitened = self._in_parts(self._whiten, targets)

    def _learn_transfer(self, templates: NDArray, blurred: NDArray, targets: NDArray) -> None:
        """Add what the residual still holds of the sharp template, frequency by frequency."""

        def products(templates: NDArray, blurred: NDArray, targets: NDArray) -> NDArray:
            models = self._centred(blurred * self._contrast_map)
            gains = self._gains(models, targets)
            sharp = self._spectra(self._centred(templates * self._contrast_map) * gains)
            both = (sharp, self._spectra(targets - gains * models))
            return np.stack([(each * sharp.conj()).real for each in both], axis=1)

        each = self._in_parts(products, templates[self._screen], blurred, targets)
        self._template_power, shared = self._summed(each)
        cross = self._hats @ shared.ravel()
        power = self._hats @ self._template_power.ravel()
        transfer = np.maximum(self._transfer + cross / (power + 1e-4 * power.mean() + 1e-30), 0)
        if transfer.any():
            self._transfer = transfer / transfer.max()
            self._transfer_map = self._radial(self._transfer)

    def _learn_contrast(self, blurred: NDArray, targets: NDArray) -> None:
        models = blurred * self._gains(self._centred(blurred * self._contrast_map), targets)
        weights = self._window**2
        basis = self._basis.reshape(self._window.size, -1)
        normal = basis.T @ (basis * (weights * self._summed(models**2)).reshape(-1, 1))
        moments = basis.T @ (weights * self._summed(models * targets)).ravel()
        contrast = np.linalg.lstsq(normal, moments)[0]
        mean = (self._basis @ contrast)[self._grid.live].mean()
        if mean > 0:
            self._contrast = contrast / mean
            self._contrast_map = (self._basis @ self._contrast).astype(np.float32)

    def _learn_fixed_pattern(self, residuals: NDArray, models: NDArray) -> None:
        """The grains' mean residual, at each frequency only as far as different grains agree.

        A grain is compared with what the *other* grains share. Its own misfit would otherwise be
        subtracted from it, and the fit would be held wherever it started.
        """
        count = len(self._fixed_by_others)
        if count < FEWEST_GRAINS:
            return
        members = (self._grains == np.arange(count)[:, None]) * self._weights
        means = np.tensordot(members, residuals * self._grid.live, 1)
        spectra = fft.rfft2(means, self.shape)
        total = spectra.sum(axis=0)
        own = self._hats @ (np.abs(spectra) ** 2).sum(axis=0).ravel()
        together = self._hats @ (np.abs(total) ** 2).ravel()
        shared = np.maximum(together - own, 0) / (count * (count - 1))
        unshared = np.maximum(own / count - shared, 1e-30)

        def filtered(sums: NDArray, grains: int) -> NDArray[np.float32]:  # Wiener's filter
            images = fft.irfft2(
                sums * self._radial(shared / (grains * shared + unshared)), self.shape
            )
            return self._grid.unpadded(images) * self._grid.live

        self._fixed = filtered(total, count)
        self._fixed_by_others = filtered(total - spectra, count - 1)
        fixed = _unit_rows(self._spectra(self._fixed[None]))[0]
        ghosts = self._in_parts(lambda bands: _unit_rows(self._spectra(bands)) @ fixed, models)
        if ghosts.max() > GHOST_CORRELATION:
            self._fixed[:] = self._fixed_by_others[:] = 0

    def _learn_noise(self, residuals: NDArray) -> None:
        spectra = self._in_parts(self._spectra, self._centred(residuals))
        power = spectra.real**2 + spectra.imag**2
        power = self._summed(power / (power.mean(axis=(1, 2), keepdims=True) + 1e-30))
        noise = self._hats @ power.ravel() / np.maximum(self._hats.sum(axis=1), 1e-30)
        self._noise = np.maximum(noise / (power.mean() + 1e-30), NOISE_FLOOR / 100)

        # Only the frequencies that hold the template's slopes can bias a fit.
        slopes = self._template_power * (self._radii * self._transfer_map) ** 2
        rows = _unit_rows(spectra * (np.sqrt(slopes) / (self._radial(self._noise) + NOISE_FLOOR)))
        pairs = np.triu(self._grains[:, None] == self._grains, 1)
        self.shared_share = float((rows @ rows.T)[pairs].mean().clip(0, 1)) if pairs.any() else 0.0

    def _in_parts(self, function: Callable[..., NDArray], *stacks: NDArray) -> NDArray:
        """The function of a few images at a time, which stay in the cache and share the cores."""
        parts = (np.split(each, range(PER_PART, len(each), PER_PART)) for each in stacks)
        return np.concatenate(list(self._map(function, *parts)))

    def _blurred(self, spectra: NDArray) -> NDArray[np.float32]:
        """On the screen alone."""
        return fft.irfft2(spectra * self._transfer_map, self.shape, overwrite_x=True)[self._screen]

    def _spectra(self, images: NDArray) -> NDArray[np.complex64]:
        return fft.rfft2(images * self._window, self.shape)

    def _centred(self, images: NDArray) -> NDArray[np.float32]:
        weights = self._window**2
        return images - np.einsum("nij,ij->n", images, weights / weights.sum())[:, None, None]

    def _gains(self, models: NDArray, targets: NDArray) -> NDArray[np.float32]:
        weighted = models * self._window**2
        cross, power = (np.einsum("nij,nij->n", weighted, each) for each in (targets, models))
        return (cross / (power + 1e-30))[:, None, None]

    def _summed(self, images: NDArray) -> NDArray:
        return np.tensordot(self._weights, images, 1)

    def _radial(self, values: NDArray) -> NDArray[np.float32]:
        """From the knots to every frequency."""
        return np.interp(self._radii, self._knots, values).astype(np.float32)


def _window(live: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Zero where not live, and rising to one away from the screen's edge and large dead areas."""
    share = ndimage.gaussian_filter(live * 1.0, TAPER * min(live.shape) / 2, mode="constant")
    return (live * np.clip(2 * share / share.max() - 1, 0, 1)).astype(np.float32)


def _unit_rows(spectra: NDArray) -> NDArray[np.float32]:
    rows = spectra.astype(np.complex64, copy=False).reshape(len(spectra), -1).view(np.float32)
    rows /= np.sqrt(np.einsum("ni,ni->n", rows, rows))[:, None] + np.float32(1e-30)
    return rows


def _gaussian(frequencies: NDArray, transfer: NDArray, precision: NDArray) -> tuple[float, float]:
    """The σ and the height a of the curve a exp(−2π²σ²f²) that fits the transfer function best."""
    curves = np.exp(-2 * np.square(np.pi * BLURS[:, None] * frequencies))
    weighted = curves * precision * (frequencies >= SLOWEST_BLURRED)
    cross, power = weighted @ transfer, np.sum(weighted * curves, axis=1) + 1e-300
    best = np.argmax(cross**2 / power)
    return round(float(BLURS[best]), 6), float(cross[best] / power[best]) or 1.0
