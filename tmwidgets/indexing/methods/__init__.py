"""The searches and refiners. Any search pairs with any refiner; a new one is a file and a row."""

from collections.abc import Callable, Sequence
from typing import Protocol

from tmwidgets.core.screen import Batch
from tmwidgets.indexing.candidates import Candidates
from tmwidgets.indexing.geometry import Geometry
from tmwidgets.indexing.master import Master
from tmwidgets.indexing.methods.least_squares import LeastSquaresRefiner
from tmwidgets.indexing.methods.log_polar import LogPolarRefiner
from tmwidgets.indexing.methods.ndp import NDPSearch
from tmwidgets.indexing.methods.ring import RingSearch
from tmwidgets.indexing.methods.xcf import XCFSearch
from tmwidgets.indexing.settings import Settings


class Search(Protocol):
    """One phase's library: ``size`` templates, ``sampling`` degrees apart, in ``nbytes``."""

    sampling: float
    size: int
    nbytes: int

    @property
    def first_look(self) -> "Search | None":
        """A cheaper search, whose answer stands where one candidate clearly wins."""

    def __call__(self, batch: Batch, count: int) -> Candidates:
        """About ``count`` distinct candidates for each pattern, best first."""


class Refiner(Protocol):
    def __call__(self, batch: Batch, candidates: Candidates) -> Candidates:
        """From ranked candidates, better ones: ranked, distinct, and scored at full detail.

        There are ``keep_n`` with an uncertainty, and a runner-up, as far as the given ones allow.
        """


SEARCHES: dict[str, Callable[[Geometry, Master, float | None], Search]] = {
    "ring": RingSearch,
    "xcf": XCFSearch,
    "ndp": NDPSearch,
}
REFINERS: dict[str, Callable[[Geometry, Sequence[Master], Settings], Refiner]] = {
    "least-squares": LeastSquaresRefiner,
    "log-polar": LogPolarRefiner,
}


def require_known(settings: Settings) -> None:
    for name, known in (("search", list(SEARCHES)), ("refinement", [*REFINERS, None])):
        if getattr(settings, name) not in known:
            raise ValueError(
                f"Unknown {name} {getattr(settings, name)!r}. "
                f"Choose from {', '.join(map(repr, known))}."
            )
