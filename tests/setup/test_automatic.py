"""The default call, on right and wrong inputs. The truth is kikuchipy's, or a vendor's."""

import kikuchipy as kp
import numpy as np
import pytest
from scipy import ndimage

import tmwidgets as tm
from tests import truth
from tests.setup import cameras, real_sets
from tests.setup.real_sets import REAL_SETS, spoiled
from tests.truth import errors, index
from tmwidgets.maps.origins import mark, origins_of
from tmwidgets.workflow.methods_text import methods_text

pytestmark = pytest.mark.filterwarnings("ignore:The tilts are assumed", "ignore:Both tilts")

SCREEN = truth.detector((80, 80), (0.5, 0.3, 0.6))
ROTATIONS = truth.random_rotations((3, 4))


def kinds(xmap, *severities):
    return [f.kind for f in xmap.provenance.findings if not severities or f.severity in severities]


def problems(xmap):
    return kinds(xmap, "doubtful", "failed")


@pytest.fixture(scope="module")
def simulated(nickel):
    return truth.project(nickel, ROTATIONS, SCREEN, noise=0.7)


@pytest.fixture(scope="module")
def alloy():
    """Raw patterns from all over the real map, and their map by `calibrate` at the right energy."""
    signal, master = REAL_SETS["superalloy"][0](), tm.load_master_pattern("Ni", energy=30)
    corrected = tm.preprocess(signal)
    return signal, index(corrected, master, tm.calibrate(corrected, master))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "corrected"),
    [
        ({"shift": (0.01, 0, 0)}, ["pattern centre"]),
        ({"shift": (0, 0.4, 0)}, ["pattern centre"]),
        ({"flip": True}, ["flip"]),
        ({"invert": True}, ["contrast"]),
        ({"shift": None, "flip": True, "invert": True}, ["contrast", "flip", "pattern centre"]),
    ],
    ids=str,
)
def test_a_wrong_input_is_corrected_and_said_once(nickel, simulated, wrong, corrected, capsys):
    xmap = tm.index(spoiled(simulated, SCREEN, **wrong), nickel)
    assert errors(xmap.rotations, ROTATIONS).max() < 0.15
    assert (xmap.provenance.verdict, kinds(xmap)) == ("passed", corrected)
    assert capsys.readouterr().out.splitlines() == [f.text for f in xmap.provenance.findings]


@pytest.mark.slow
def test_a_maps_recipe_repeats_it_with_no_search(simulated, monkeypatch, tmp_path):
    signal = spoiled(simulated, SCREEN, shift=None, flip=True)
    tm.save(tmp_path / "map.h5", xmap := index(signal, "Ni"))
    assert tm.load_map(tmp_path / "map.h5").provenance.findings == xmap.provenance.findings
    monkeypatch.setattr("tmwidgets.setup.best_fit.searched", None)
    monkeypatch.setattr("tmwidgets.setup.camera.fit_camera", None)
    again = tm.Recipe.load(tmp_path / "map.h5").run(signal, show_progressbar=False)
    assert errors(again.rotations, xmap.rotations).max() < 1e-4
    assert (again.provenance.verdict, kinds(again)) == ("passed", [])
    assert "upside down, as the patterns showed" in methods_text(None, xmap)
    assert "earlier calibration" in methods_text(None, again)
    assert "earlier calibration" not in methods_text(None, xmap)


def test_a_passed_detector_is_held_and_its_finding_has_the_better_value(nickel, simulated):
    held = truth.detector((80, 80), (0.5, 0.32, 0.6))
    with pytest.warns(tm.PoorFitWarning, match="pattern centre"):
        xmap = index(simulated, nickel, held)
    assert np.array_equal(xmap.provenance.detector.pc, held.pc)
    (finding,) = xmap.provenance.findings
    assert (xmap.provenance.verdict, xmap.is_indexed.all()) == ("doubtful", True)
    assert finding.numbers["pc"] == pytest.approx([0.5, 0.3, 0.6], abs=0.002)
    mended = tm.Recipe.from_toml(xmap.provenance.recipe).updated(**finding.fix)
    mended = mended.run(simulated, masters=[nickel], show_progressbar=False)
    assert errors(mended.rotations, ROTATIONS).max() < 0.2


@pytest.mark.parametrize("name", ["flip", "invert"])
def test_what_the_user_set_is_only_checked(nickel, simulated, name):
    signal = tm.preprocess(simulated, static=False, dynamic=False, **{name: True})
    with pytest.warns(tm.PoorFitWarning):
        xmap = index(signal, nickel)
    assert xmap.provenance.verdict != "passed"
    assert xmap.provenance.findings[0].fix == {"preprocessing": {name: False}}


@pytest.mark.slow
def test_a_wrong_phase_gets_no_long_run_unless_the_detector_is_held(simulated, monkeypatch):
    with pytest.warns(tm.PoorFitWarning, match="Check the phase"):
        held = index(simulated, truth.sht("Ti (alpha"), SCREEN)
    assert np.isfinite(held.significance).all()
    monkeypatch.setattr("tmwidgets.indexing.job.Job.run", None)
    with pytest.warns(tm.PoorFitWarning, match="Check the phase"):
        xmap = index(simulated, truth.sht("Ti (alpha"))
    assert (xmap.shape, xmap.is_indexed.any()) == ((3, 4), False)
    assert (xmap.provenance.verdict, problems(xmap), problems(held)) == ("failed", *[["phase"]] * 2)


def test_a_repair_uses_its_maps_set_up(simulated, monkeypatch):
    signal = spoiled(simulated, SCREEN, shift=(0.03, 0, 0), invert=True)
    first = index(signal, "Ni", navigation_mask=np.indices((3, 4))[0] == 0)
    monkeypatch.setattr("tmwidgets.workflow.settling.set_up_scan", None)
    assert errors(index(signal, "Ni", previous=first).rotations, ROTATIONS).max() < 0.2


def test_a_repair_refuses_other_angles_and_checks_another_pattern_centre(nickel, simulated):
    first = index(simulated, nickel)
    with pytest.raises(ValueError, match="tilt is 5°, and the previous map's was 0°"):
        index(simulated, nickel, truth.detector((80, 80), SCREEN.pc, tilt=5), previous=first)
    with pytest.warns(tm.PoorFitWarning):
        off = index(simulated, nickel, truth.detector((80, 80), (0.5, 0.32, 0.6)), previous=first)
    assert problems(off) == ["pattern centre"]


def test_a_maps_recipe_holds_what_was_typed_for_its_signal(nickel, tmp_path):
    tilted = truth.detector((80, 80), SCREEN.pc, sample_tilt=65)
    np.save(path := tmp_path / "scan.npy", truth.project(nickel, ROTATIONS, tilted).data)
    xmap = index(tm.load(path, pc=(0.5, 0.3, 0.6), sample_tilt=65), nickel)
    recipe = tm.Recipe.from_toml(xmap.provenance.recipe)
    again = recipe.run(path, masters=[nickel], show_progressbar=False)
    assert errors(again.rotations, ROTATIONS).max() < 0.1


def test_refining_our_own_map_leaves_an_assumed_tilt_assumed(nickel, simulated):
    bare = kp.signals.EBSD(simulated.data)
    xmap = truth.refine(bare, index(bare, nickel), nickel)
    assert origins_of(xmap.provenance.detector)["tilt"] == "assumed"


def test_refining_sets_up_in_the_same_way(nickel, simulated):
    start = index(simulated, nickel, SCREEN)
    start._rotations = truth.turned(start.rotations, 2)
    xmap = truth.refine(spoiled(simulated, SCREEN, shift=(0, 0.03, 0)), start, nickel)
    assert errors(xmap.rotations, ROTATIONS).max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("energy", [10, 20, 30])
def test_an_assumed_energy_is_found_and_a_stated_one_raises_no_finding(energy):
    patterns = truth.project(truth.nickel_at(energy), ROTATIONS, SCREEN).data.reshape(12, 80, 80)
    signal = kp.signals.EBSD(truth.recorded(patterns), detector=SCREEN)
    xmap = index(signal, tm.load_master_pattern("Ni"))
    # EMsoft's electrons have lost a tenth of their energy, and real ones next to none.
    assert 0.8 <= xmap.provenance.masters[0]["energy"] / energy <= 1
    assert errors(xmap.rotations, ROTATIONS).max() < 0.2
    assert xmap.provenance.origins["energy"] == ("assumed" if energy == 20 else "fitted")
    assert kinds(index(signal, "Ni", energy=energy)) == []


@pytest.mark.slow
def test_a_tie_between_two_cells_at_two_energies_is_doubtful_until_the_energy_is_given():
    nickel = tm.load_master_pattern("Ni", energy=25)
    wider = nickel.phase.deepcopy()
    wider.name, side = "wider", wider.structure.lattice.a * 1.12  # The wavelengths' ratio
    wider.structure.lattice.setLatPar(side, side, side)
    patterns = truth.project(nickel, ROTATIONS, SCREEN).data.reshape(12, 80, 80)
    signal = kp.signals.EBSD(truth.recorded(patterns), detector=SCREEN)
    with pytest.warns(tm.PoorFitWarning, match="'nickel' at 25 kV as well as 'wider' at 20 kV"):
        xmap = index(signal, ["Ni", wider])
    assert (problems(xmap), set(xmap.phase_id)) == (["energy"], {0})
    xmap = index(signal, [wider, "Ni"], energy=25)
    assert (problems(xmap), set(xmap.phase_id)) == ([], {1})


def random_geometry(nickel, seed):
    """An exact scan and its rotations: every fifth in transmission, every third of one grain."""
    rng = np.random.default_rng(seed)
    angles = {"sample_tilt": rng.uniform(60, 75), "tilt": rng.uniform(-5, 15)}
    pc = rng.uniform((0.35, 0.1, 0.4), (0.65, 0.7, 1.0))
    if seed % 5 == 0:
        angles["sample_tilt"], pc[1] = rng.uniform(-30, 0), rng.uniform(-0.2, 0.1)
    detector = truth.detector(tuple(rng.integers(50, 100, 2)), pc, **angles)
    rotations = cameras.grain_rotations(1 if seed % 3 == 0 else 9, 9, seed)
    return truth.project(nickel, rotations, detector, rng.uniform(0, 2), seed), rotations


@pytest.mark.slow
def test_an_exact_set_up_is_left_as_it_is_in_fifty_geometries(nickel):
    for seed in range(50):
        signal = random_geometry(nickel, seed)[0]
        xmap = index(signal, nickel)
        assert (seed, kinds(xmap), xmap.provenance.preprocessing) == (seed, [], {})
        assert np.array_equal(xmap.provenance.detector.pc, signal.detector.pc)


@pytest.mark.slow
def test_bent_bands_are_doubtful(nickel):
    wide = truth.detector((160, 160), (0.5, 0.35, 0.45))
    pattern = truth.project(nickel, truth.random_rotations(1), wide).data[0]
    y, x = np.indices((120, 120)) - 59.5
    turn = np.radians(14) * (np.hypot(x, y) / 60) ** 2
    at = [x * np.sin(turn) + y * np.cos(turn) + 79.5, x * np.cos(turn) - y * np.sin(turn) + 79.5]
    bent = truth.recorded(ndimage.map_coordinates(pattern, at, order=1)[None], noise=0.3)[0]
    with pytest.warns(tm.PoorFitWarning):
        xmap = index(kp.signals.EBSD(bent, detector=truth.detector((120, 120), SCREEN.pc)), nickel)
    assert (xmap.provenance.verdict, problems(xmap)) == ("doubtful", ["bent bands"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_one_pattern_of_a_stretched_cell_is_not_passed_by_moving_its_pattern_centre(seed):
    from diffpy.structure import Atom, Lattice, Structure
    from orix.crystal_map import Phase

    cell = Structure([Atom("Fe", [0, 0, 0])], Lattice(2.63, 2.63, 3.42, 90, 90, 90))
    master = tm.load_master_pattern(Phase("stretched", 139, structure=cell), energy=20)
    detector = truth.detector((120, 120), (0.5, 0.3, 0.61))
    along_c = truth.turned(detector.sample_to_detector, 15 * seed, seed)
    pattern = truth.recorded(truth.project(master, along_c, detector).data, noise=0.5)[0]
    with pytest.warns(tm.PoorFitWarning):
        xmap = index(kp.signals.EBSD(pattern, detector=detector), "ferrite")
    assert xmap.provenance.verdict != "passed"


@pytest.mark.slow
class TestRealPatterns:
    @pytest.mark.parametrize("name", REAL_SETS)
    def test_every_set_passes(self, name):
        opened, phase = REAL_SETS[name]
        xmap = index(opened(), phase)
        assert (xmap.provenance.verdict, "flip" in kinds(xmap)) == ("passed", False)

    def test_bare_patterns_and_a_name_give_the_best_map(self, alloy, tmp_path):
        signal, best = alloy
        np.save(tmp_path / "scan.npy", signal.data)
        xmap = index(tmp_path / "scan.npy", "Ni")
        assert np.median(errors(xmap.rotations, best.rotations)) < 0.3
        assert xmap.provenance.masters[0]["energy"] == 30

    @pytest.mark.parametrize("phases", [["Ni", "NbC"], ["NbC", "Ni"]], ids=" ".join)
    def test_the_matrix_is_not_taken_for_its_carbide_at_a_lower_energy(self, alloy, phases):
        xmap = index(alloy[0], phases)
        assert 0.98 < np.mean(xmap.phase_id == phases.index("Ni")) < 1
        assert (xmap.provenance.masters[0]["energy"], xmap.provenance.verdict) == (30, "passed")

    def test_a_typed_energy_that_turns_the_matrix_into_its_carbide_is_doubtful(self, alloy):
        with pytest.warns(tm.PoorFitWarning, match="seems to be 30 kV"):
            assert problems(index(alloy[0], ["Ni", "NbC"], energy=20)) == ["energy"]

    @pytest.mark.parametrize(
        "wrong",
        [{"shift": (0, 0.01, 0)}, {"shift": (0.1, 0, 0.03), "flip": True, "invert": True}],
        ids=str,
    )
    def test_the_superalloy_is_put_right(self, alloy, wrong):
        signal, best = alloy
        xmap = index(spoiled(signal, best.provenance.detector, **wrong), "Ni")
        assert np.median(errors(xmap.rotations, best.rotations)) < 0.3
        assert xmap.provenance.verdict == "passed"

    def test_a_stale_pattern_centre_is_replaced(self):
        xmap = index(truth.shared("failing", "stale-pc.h5oina"), "Ni")
        assert xmap.provenance.detector.pc_average[1] == pytest.approx(0.338, abs=0.006)

    @pytest.mark.parametrize("name", ["steel", "martensite"])
    def test_the_steel_agrees_with_edax_with_nothing_typed(self, name):
        signal = REAL_SETS[name][0]()
        xmap = index(signal, None)
        assert np.median(errors(xmap.rotations, signal.xmap.rotations)) < 1.1
        assert origins_of(xmap.provenance.detector)["tilt"] == "vendor's map"
        assert (xmap.provenance.verdict, xmap.provenance.origins["phases"]) == ("passed", "stated")

    def test_copper_with_a_master_of_half_its_energy_is_doubtful(self):
        with pytest.warns(tm.PoorFitWarning, match="beam energy"):
            xmap = index(REAL_SETS["copper"][0](), tm.load_master_pattern("Cu", energy=10))
        assert problems(xmap) == ["energy"]
        assert xmap.provenance.findings[0].fix == {"phases": {"energy": 20}}

    def test_patterns_are_turned_back_wherever_the_pattern_centre_is(self, alloy):
        signal, best = alloy
        cut = kp.signals.EBSD(signal.data[..., 89::-1, :].copy())
        xmap = index(cut, "Ni", energy=30)
        assert xmap.provenance.detector.pc_average[1] == pytest.approx(0.45, abs=0.02)
        assert np.median(errors(xmap.rotations, best.rotations)) < 1

    def test_a_mirrored_scan_is_doubtful(self):
        signal = kp.signals.EBSD(real_sets.superalloy()[::4, ::4, :, ::-1].copy())
        with pytest.warns(tm.PoorFitWarning, match="mirrored"):
            xmap = index(signal, "Ni")
        with pytest.warns(tm.PoorFitWarning, match="mirrored"):
            again = tm.Recipe.from_toml(xmap.provenance.recipe).run(signal, show_progressbar=False)
        assert problems(xmap) == problems(again) == ["mirror"]

    def test_patterns_that_kikuchipy_corrected_are_left_as_they_are(self):
        signal = tm.data.nickel()
        signal.remove_static_background(show_progressbar=False)
        signal.remove_dynamic_background(show_progressbar=False)
        mark(signal.detector, "typed", "tilt")
        xmap = index(signal, "Ni")
        assert (xmap.provenance.verdict, xmap.provenance.preprocessing) == ("passed", {})
        assert errors(xmap.rotations, signal.xmap.rotations).max() < 1
