from .map_sweep import MapSweep
from .peak_width import PeakWidth
from .refinement import Refinement
from .sampling import Sampling
from .workbench.view import Workbench

__all__ = ["MapSweep", "PeakWidth", "Refinement", "Sampling", "Workbench"]
