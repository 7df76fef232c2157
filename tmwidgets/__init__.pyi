from . import dashboards, data, plot, studies
from .indexing.api import index, refine
from .indexing.calibration import calibrate
from .indexing.metric import XCFMetric
from .indexing.preprocessing import preprocess
from .io.maps import load_map, save
from .io.masters import load_master_pattern
from .io.patterns import load

__version__: str
__all__ = [
    "XCFMetric",
    "calibrate",
    "dashboards",
    "data",
    "index",
    "load",
    "load_map",
    "load_master_pattern",
    "plot",
    "preprocess",
    "refine",
    "save",
    "studies",
]
