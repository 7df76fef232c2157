from .bundled import nickel, nickel_master
from .simulated import polycrystal, single_crystal

__all__ = ["nickel", "nickel_master", "polycrystal", "single_crystal"]
