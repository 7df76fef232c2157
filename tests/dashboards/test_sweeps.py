"""The four sweep dashboards, without a browser."""

import numpy as np
import pytest

import tmwidgets as tm
from tests import truth
from tmwidgets.dashboards.map_sweep_model import MapSweepModel
from tmwidgets.dashboards.peak_width_model import PeakWidthModel
from tmwidgets.dashboards.refinement_model import RefinementModel
from tmwidgets.dashboards.sampling_model import SamplingModel
from tmwidgets.dashboards.subject import subject_of


@pytest.fixture
def subject(nickel, scan):
    return subject_of(scan[0], nickel, None)


def test_peak_width_shows_the_study_of_its_newest_settings_and_keeps_pins(nickel, subject):
    model = PeakWidthModel(subject)
    model.update(noise=1.0)
    model.wait().pin()
    for error in np.linspace(0, 0.03, 20):
        model.update(pc_error_z=error)
    study = tm.studies.peak_width(nickel, subject.detector, pc_error=(0, 0, 0.03), noise=1)
    assert model.wait().result.summary == pytest.approx(study.summary, nan_ok=True)
    assert model.pins[0].curves.table["NDP about x"].max() > study.table["NDP about x"].max()
    assert len(model.sweep.table["Swept"]) == 34
    with pytest.raises(ValueError, match="under low_pass"):
        model.update(high_pass=50)
    assert model.settings.high_pass == 4


def test_sampling_recommends_a_finer_library_for_more_noise(subject):
    model = SamplingModel(subject)
    model.update(noise=0.5, sampling=3.5)
    assert model.wait().result.row["Success (%)"] == 100
    (clean,) = model.result.study.recommended.values()
    model.update(noise=4.0)
    assert model.wait().result.study.recommended[4.0] < clean


def test_refinement_follows_the_chosen_point(subject):
    model = RefinementModel(subject)
    model.update(point=11, iteration=2)
    shown = model.wait().result
    assert np.corrcoef(shown.pattern.ravel(), subject.signal.data[1, 3].ravel())[0, 1] > 0.999
    assert shown.table["Error (°)"][0] > 5 > 0.2 > shown.table["Error (°)"][-1]


def test_map_sweep_shows_what_a_pc_offset_does(subject, scan):
    model = MapSweepModel(subject)
    model.update(xcf=False, samplings=(None, 3.0), pc_offsets=(0.0, 0.02), point=5)
    model.sweep()
    assert [str(run) for run in model.wait().maps] == [
        "ring",
        "ring, PCx +0.02",
        "ring at 3°",
        "ring at 3°, PCx +0.02",
    ]
    assert truth.errors(model.pair.maps[0].rotations, scan[1]).max() < 0.1
    assert 1 < np.median(model.pair.angles) < 2.5  # About 0.02 / 0.5 radians
    pattern, left, right = (each.ravel() for each in model.patterns)
    assert np.corrcoef([pattern, left])[0, 1] > np.corrcoef([pattern, right])[0, 1] > 0.5
    model.update(right=2)
    assert model.wait().pair.angles.max() < 0.05


def test_a_panel_exports_and_never_overwrites_unasked(tmp_path):
    panel = tm.dashboards.Refinement().update(iteration=1).wait()
    assert repr(panel) == "<Refinement dashboard>"
    assert panel._repr_mimebundle_()["image/png"]
    assert panel.export_figure(tmp_path / "steps.pdf").read_bytes().startswith(b"%PDF")
    assert "Error (°)" in panel.export_data(tmp_path / "steps.csv").read_text(encoding="utf-8")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        panel.export_data(tmp_path / "steps.csv")
    with pytest.raises(ValueError, match="Choose from"):
        panel.update(colour="red")
    panel.close()
