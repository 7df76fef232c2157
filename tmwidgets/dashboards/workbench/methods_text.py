"""A paragraph for a paper's methods section, from an analysis's own record."""

from orix.crystal_map import CrystalMap

from tmwidgets.dashboards.workbench.recipe import Recipe

SEARCHES = {
    "ring": "cross-correlation along rings about the screen's centre",
    "xcf": "FFT cross-correlation",
    "ndp": "the normalised dot product",
}
REFINEMENTS = {
    "least-squares": " and refined by least squares on the pattern's residual",
    "log-polar": " and refined by iterated shift and log-polar cross-correlation",
    None: ", with no refinement",
}
REFERENCES = (
    "[1] A. Foden, D. M. Collins, A. J. Wilkinson and T. B. Britton, Ultramicroscopy 207 (2019) "
    "112845. doi:10.1016/j.ultramic.2019.112845",
    "[2] H. W. Ånes and others, kikuchipy. doi:10.5281/zenodo.3597646",
    "[3] D. N. Johnstone, B. H. Martineau, P. Crout, P. A. Midgley and A. S. Eggeman, J. Appl. "
    "Cryst. 53 (2020) 1293. doi:10.1107/S1600576720011103",
)
DATABASE = "[4] EMsoft's database of master patterns. doi:10.5281/zenodo.3515408"


def methods_text(recipe: Recipe, xmap: CrystalMap) -> str:
    record = xmap.provenance
    detector, settings, versions = record.detector, record.settings, record.versions
    sentences = [
        f"{xmap.size:,} EBSD patterns of {detector.ncols}×{detector.nrows} pixels were indexed by "
        f"refined template matching [1] with tmwidgets {versions['tmwidgets']}, on kikuchipy "
        f"{versions['kikuchipy']} [2] and orix {versions['orix']} [3].",
        _correction(recipe, detector.shape),
        f"The master patterns were of {', '.join(map(_master, record.masters))}.",
        "The mean pattern centre, in Bruker's convention, was ({:.4f}, {:.4f}, {:.4f})".format(
            *detector.pc_average
        )
        + f", {_origin(recipe)}, with a sample tilt of {detector.sample_tilt:g}° and a detector "
        f"tilt of {detector.tilt:g}°.",
        f"Orientations were found by {SEARCHES[settings['search']]} in a library sampled at "
        f"{settings['sampling']:g}°{' after a sparser first look' * settings['first_look']}"
        f"{REFINEMENTS[settings['refinement']]}.",
    ]
    for repair, outcome in zip(recipe.repairs, settings.get("repairs", []), strict=True):
        sentences.append(
            f"The {outcome['points']:,} points with a {repair.measure.removesuffix('s')} under "
            f"{repair.cutoff:.3g}, or none, were indexed again at {outcome['sampling']:g}°"
            f"{' with pseudo-symmetric variants' * bool(outcome['variants'])}, and "
            f"{outcome['kept']:,} new answers that scored higher were kept."
        )
    sentences.append(
        f"In all, {xmap.is_indexed.mean():.1%} of the points were indexed, and no orientation was "
        "filled in from a neighbour."
    )
    from_database = any(master["source"].endswith("kV}.sht") for master in record.masters)
    return "\n".join([" ".join(sentences), "", *REFERENCES, *[DATABASE] * from_database]) + "\n"


def _correction(recipe: Recipe, screen: tuple[int, int]) -> str:
    correction, blur = recipe.correction, recipe.correction.options(screen)["dynamic"]
    radius = correction.mask_radius
    steps = {
        "a static background was subtracted": correction.static,
        f"a Gaussian blur of each pattern (σ = {blur:g} pixels) was subtracted": blur,
        f"pixels beyond {radius:g}% of the width from the middle were masked": radius,
        "each pattern was averaged with its four neighbours": correction.average_neighbours,
    }
    done = [text for text, is_done in steps.items() if is_done]
    return f"Beforehand, {'; '.join(done)}." if done else "No background was removed."


def _master(master: dict) -> str:
    details = [
        "kinematical" if master["kinematical"] else "dynamical",
        *[f"space group {master['space_group']}"] * bool(master["space_group"]),
        *([f"{master['energy']:g} kV"] if master["energy"] else []),
    ]
    reference = " [4]" * master["source"].endswith("kV}.sht")
    return f"{' '.join(master['name'].split())} ({', '.join(details)}){reference}"


def _origin(recipe: Recipe) -> str:
    geometry = recipe.geometry
    if geometry.calibration is None:
        return "as stored with the patterns" if geometry.pc is None else "set by hand"
    return "fitted to the patterns" + " and adjusted by hand" * (geometry.pc is not None)
