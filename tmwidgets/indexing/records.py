"""Phases, detectors, layouts and provenance as JSON types, for every stored format."""

import base64
from typing import Any

import numpy as np
from diffpy.structure import Atom, Lattice, Structure
from kikuchipy.detectors import EBSDDetector
from numpy.typing import NDArray
from orix.crystal_map import Phase

from tmwidgets.indexing.crystal_maps import Layout
from tmwidgets.indexing.provenance import Provenance

Record = dict[str, Any]

DETECTOR_NUMBERS = ("px_size", "binning", "tilt", "azimuthal", "twist", "sample_tilt")


def array_record(array: NDArray) -> Record:
    data = base64.b64encode(np.ascontiguousarray(array, "<f8").tobytes()).decode()
    return {"shape": list(array.shape), "float64": data}


def array_from(record: Record) -> NDArray[np.float64]:
    return np.frombuffer(base64.b64decode(record["float64"]), "<f8").reshape(record["shape"]).copy()


def phase_record(phase: Phase) -> Record:
    return {
        "name": phase.name,
        "space_group": None if phase.space_group is None else int(phase.space_group.number),
        "point_group": None if phase.point_group is None else phase.point_group.name,
        "color": phase.color,
        "axes": np.asarray(phase.structure.lattice.base).tolist(),
        "atoms": [
            [str(atom.element), *map(float, (*atom.xyz, atom.occupancy, atom.Uisoequiv))]
            for atom in phase.structure
        ],
    }


def phase_from(record: Record) -> Phase:
    atoms = [
        Atom(element, xyz, occupancy=occupancy, Uisoequiv=displacement)
        for element, *xyz, occupancy, displacement in record["atoms"]
    ]
    return Phase(
        record["name"],
        record["space_group"],
        record["point_group"] if record["space_group"] is None else None,
        Structure(atoms, Lattice(base=record["axes"])),
        record["color"],
    )


def detector_record(detector: EBSDDetector) -> Record:
    numbers = {name: float(getattr(detector, name)) for name in DETECTOR_NUMBERS}
    return {"shape": list(map(int, detector.shape)), "pc": array_record(detector.pc), **numbers}


def detector_from(record: Record) -> EBSDDetector:
    numbers = {name: record[name] for name in DETECTOR_NUMBERS}
    return EBSDDetector(tuple(record["shape"]), pc=array_from(record["pc"]), **numbers)


def layout_record(layout: Layout) -> Record:
    return {
        "shape": list(map(int, layout.shape)),
        "steps": list(map(float, layout.steps)),
        "unit": layout.unit,
        "positions": None if layout.positions is None else array_record(layout.positions),
    }


def layout_from(record: Record) -> Layout:
    positions = record["positions"] and array_from(record["positions"])
    return Layout(tuple(record["shape"]), tuple(record["steps"]), record["unit"], positions)


def provenance_record(provenance: Provenance) -> Record:
    return {
        "detector": None if provenance.detector is None else detector_record(provenance.detector),
        "masters": list(provenance.masters),
        "settings": provenance.settings,
        "versions": provenance.versions,
    }


def provenance_from(record: Record) -> Provenance:
    detector = record["detector"] and detector_from(record["detector"])
    return Provenance(detector, tuple(record["masters"]), record["settings"], record["versions"])
