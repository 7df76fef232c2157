"""What the views of the six steps share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import ipywidgets as widgets
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tmwidgets.dashboards.canvas import Canvas, Pointer
from tmwidgets.dashboards.workbench.model import WorkbenchModel
from tmwidgets.plot import style

NewCanvas = Callable[..., Canvas]
Draw = Callable[[Figure], Mapping[str, Axes] | None]


class Step:
    """A tab. Its canvases are drawn only while it is on show."""

    name: str

    def __init__(self, model: WorkbenchModel, new_canvas: NewCanvas) -> None:
        self.model, self._new_canvas = model, new_canvas
        self.canvases: list[Canvas] = []
        self._stale: set[Canvas] = set()
        self.box = widgets.VBox(self.build()).add_class("tmw-step")
        model.listen("settings", self._catch_up)

    def build(self) -> list[widgets.Widget]:
        raise NotImplementedError

    def canvas(self, name: str, draw: Draw, on: Iterable[str], **options: Any) -> Canvas:
        canvas = self._new_canvas(name, draw, on=(), **options)
        self.canvases.append(canvas)
        self._stale.add(canvas)
        self.model.listen(("scan", *on), lambda: self.redraw(canvas))
        return canvas

    def map_canvas(
        self, name: str, draw: Draw, on: Iterable[str], size: tuple[float, float]
    ) -> Canvas:
        """One whose axes named "map" zoom, and choose the point with a click."""
        canvas = self.canvas(name, draw, on, size=size, zoom=["map"])
        canvas.on_click("map", self._choose_point)
        self.model.listen("scan", canvas.reset_zoom)
        self.on_change(("point",), lambda: self._mark(canvas))
        self.model.listen("scan", lambda: self._mark(canvas))
        return canvas

    def redraw(self, canvas: Canvas) -> None:
        self._stale.add(canvas)
        self._catch_up()

    def on_change(self, names: tuple[str, ...], action: Callable[[], object]) -> None:
        """Call ``action()`` when one of these settings changes."""
        seen = [getattr(self.model.settings, name) for name in names]

        def check() -> None:
            if (now := [getattr(self.model.settings, name) for name in names]) != seen:
                seen[:] = now
                action()

        self.model.listen("settings", check)

    def _catch_up(self) -> None:
        if self.model.settings.step == self.name:
            stale, self._stale = self._stale, set()
            for canvas in stale:
                canvas.redraw()

    def _choose_point(self, pointer: Pointer) -> None:
        if (scan := self.model.scan) is not None:
            self.model.update(point=scan.grid.nearest(pointer.x, pointer.y))

    def _mark(self, canvas: Canvas) -> None:
        if (scan := self.model.scan) is not None:
            canvas.mark("map", *scan.grid.position(self.model.settings.point))


def note(figure: Figure, text: str) -> None:
    """A figure with nothing in it but the reason."""
    ax = figure.add_subplot()
    ax.set_axis_off()
    style.add_note(ax, text)
