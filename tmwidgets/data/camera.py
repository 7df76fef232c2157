"""Raw 8-bit patterns as a camera would record them, from kikuchipy's projection."""

import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSDMasterPattern
from numpy.typing import NDArray
from orix.quaternion import Rotation

# As in kikuchipy's real nickel patterns: the bands are a few per cent of a glow that peaks
# near grey level 200 and falls to a third of that in the corners.
BAND_CONTRAST = 0.05
PEAK_LEVEL = 190.0
GLOW_CENTRE = (0.45, 0.48)
GLOW_WIDTH = 0.4
GLOW_FLOOR = 0.15
GRAININESS = 0.008  # The phosphor's fixed variation from pixel to pixel
BLEMISHES = 5
BRIGHTNESS_SPREAD = 0.02  # From point to point
# kikuchipy holds 24 bytes of direction cosines per pixel when each point has its own PC.
PIXELS_PER_BATCH = 4_000_000


def record(
    master: EBSDMasterPattern,
    rotations: Rotation,
    detector: EBSDDetector,
    sharpness: NDArray,
    noise: float,
    rng: np.random.Generator,
) -> NDArray[np.uint8]:
    """Patterns (n, rows, columns) for n rotations, whose bands are scaled by `sharpness` (n,)."""
    background = _background(detector.shape, rng)
    # Shot noise grows as the root of the intensity, and equals `noise` at the mean intensity.
    spread = noise * BAND_CONTRAST * np.sqrt(background * background.mean())
    patterns = np.empty((rotations.size, *detector.shape), dtype=np.uint8)
    size = max(1, PIXELS_PER_BATCH // detector.size)
    for start in range(0, rotations.size, size):
        batch = slice(start, start + size)
        image = _standardised_bands(master, rotations, detector, batch)
        image *= BAND_CONTRAST * sharpness[batch, None, None]
        image += 1 + BRIGHTNESS_SPREAD * rng.standard_normal((len(image), 1, 1), dtype=np.float32)
        image *= background
        image += spread * rng.standard_normal(image.shape, dtype=np.float32)
        patterns[batch] = np.rint(image, out=image).clip(0, 255, out=image)
    return patterns


def _standardised_bands(
    master: EBSDMasterPattern, rotations: Rotation, detector: EBSDDetector, batch: slice
) -> NDArray[np.float32]:
    if detector.navigation_size > 1:
        centres = detector.pc_flattened[batch]
        detector = detector.deepcopy()
        detector.pc = centres
    signal = master.get_patterns(rotations[batch], detector, compute=True, show_progressbar=False)
    bands = signal.data.reshape(-1, *detector.shape)
    bands -= bands.mean(axis=(1, 2), keepdims=True)
    bands /= bands.std(axis=(1, 2), keepdims=True)
    return bands


def _background(shape: tuple[int, int], rng: np.random.Generator) -> NDArray[np.float32]:
    """The diffuse glow, on a grainy screen with a few dark spots."""
    y, x = np.ogrid[: shape[0], : shape[1]]

    def spot(centre: tuple[float, float] | NDArray, width: float) -> NDArray:
        squared = ((y + 0.5) / shape[0] - centre[0]) ** 2 + ((x + 0.5) / shape[1] - centre[1]) ** 2
        return np.exp(-squared / (2 * width**2))

    glow = PEAK_LEVEL * (GLOW_FLOOR + (1 - GLOW_FLOOR) * spot(GLOW_CENTRE, GLOW_WIDTH))
    screen = 1 + GRAININESS * rng.normal(size=shape)
    for centre in rng.uniform(0.1, 0.9, (BLEMISHES, 2)):
        screen *= 1 - 0.08 * spot(centre, 0.012)
    return (glow * screen).astype(np.float32)
