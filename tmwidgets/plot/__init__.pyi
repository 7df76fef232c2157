from .distributions import grain_size_histogram, histogram, pole_figure
from .maps import (
    boundary_map,
    grain_map,
    ipf_map,
    kam_map,
    misorientation_map,
    phase_map,
    property_map,
)
from .measures import boundaries, grains, kam, misorientation, nearest_point
from .overview import summary
from .patterns import pattern_match, quality_map

__all__ = [
    "boundaries",
    "boundary_map",
    "grain_map",
    "grain_size_histogram",
    "grains",
    "histogram",
    "ipf_map",
    "kam",
    "kam_map",
    "misorientation",
    "misorientation_map",
    "nearest_point",
    "pattern_match",
    "phase_map",
    "pole_figure",
    "property_map",
    "quality_map",
    "summary",
]
