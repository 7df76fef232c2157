"""The base of every dashboard's view."""

import base64
import io
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import ipywidgets as widgets
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from tmwidgets.core.atomic import atomic_path
from tmwidgets.dashboards import controls
from tmwidgets.dashboards.canvas import Canvas
from tmwidgets.dashboards.model import Model, export_path, join_all

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
# Showing a panel waits this long for a first picture to store in the notebook, and no longer.
FIRST_PICTURE_SECONDS = 2.0

M = TypeVar("M", bound=Model)


class Panel(Generic[M]):
    """A title and a status line with progress and Cancel, a body, and a row for saving.

    A subclass makes its canvases and controls, lays them out, and starts the model::

        class SquaresPanel(Panel[Squares]):
            def __init__(self):
                super().__init__(Squares(Settings(count=10)), "Squares")
                count = controls.slider(self.model, "count", "Count", 1, 100, 1)
                self.lay_out(controls.row(count), self.canvas("Squares", self._draw))
                self.model.refresh()

            def _draw(self, figure):
                figure.add_subplot().plot(self.model.result)

    Attributes
    ----------
    model
        The settings and results.
    widget
        The whole panel as an ipywidgets box, to put in a layout of your own.
    """

    def __init__(self, model: M, title: str) -> None:
        self.model = model
        self.canvases: dict[str, Canvas] = {}
        self._title = controls.Text(title, "title")
        self._status = controls.Text(layout={"flex": "1 1 200px"})
        self._status.add_class("tmw-status")
        self._progress = widgets.FloatProgress(max=1, layout={"width": "140px"})
        self._cancel = controls.button(model, "Cancel", model.cancel)
        self._showing_status = threading.Lock()
        self._file = widgets.Text(
            type(self).__name__.lower(),
            description="File name",
            style=controls.LABEL_STYLE,
            layout={"flex": "1 1 160px", "width": "auto"},
        )
        self._which = widgets.Dropdown(layout={"width": "auto", "display": "none"})
        self._format = widgets.Dropdown(options=FIGURE_SUFFIXES, layout={"width": "auto"})
        self._overwrite = widgets.Checkbox(description="Overwrite", indent=False)
        #: The row for saving, for a subclass that wants it elsewhere than at the bottom.
        self.export_row = controls.row(
            self._file,
            self._which,
            self._format,
            controls.button(model, "Save figure", self._save_figure),
            controls.button(model, "Save data", self._save_data, tooltip="As a .csv file"),
            self._overwrite,
        )
        self._header = controls.row(self._title, self._status, self._progress, self._cancel)
        self.widget = widgets.VBox([self._header]).add_class("tmw-panel")
        model.listen("status", self._show_status)
        self._show_status()

    def canvas(
        self,
        name: str,
        draw: Callable[[Figure], Mapping[str, Axes] | None],
        *,
        on: str | Iterable[str] = "result",
        size: tuple[float, float] = (8.4, 3.6),
        zoom: Iterable[str] = (),
    ) -> Canvas:
        """A named `Canvas` that redraws when the model's topics ``on`` change."""
        canvas = Canvas(draw, size=size, zoom=zoom, on_error=self.model.fail)
        canvas.description = name
        self.canvases[name] = canvas
        self.model.listen(on, canvas.redraw)
        self._which.options = list(self.canvases)
        self._which.index = 0
        self._which.layout.display = None if len(self.canvases) > 1 else "none"
        return canvas

    def lay_out(self, *body: widgets.Widget, export: bool = True) -> None:
        """Stack the widgets under the status line, and above the row for saving if wanted."""
        self.widget.children = [self._header, *body, *([self.export_row] if export else [])]

    def visible_canvases(self) -> list[Canvas]:
        """The canvases that make up the static picture; override it in a panel with tabs."""
        return list(self.canvases.values())

    def wait(self, timeout: float | None = None) -> Self:
        """Block until all is computed and drawn, raise any error, and return the dashboard.

        End a cell with it to store the finished picture in the notebook.
        """
        if not self._settle(timeout):
            raise TimeoutError(f"Still working after {timeout:g} s.")
        self.model.wait()
        return self

    def cancel(self) -> None:
        """Stop the work in progress, and keep the results so far."""
        self.model.cancel()

    def export_figure(
        self, path: str | os.PathLike[str], *, name: str | None = None, overwrite: bool = False
    ) -> Path:
        """Save a figure as ``.png`` (300 dpi), ``.svg`` or ``.pdf``, and return its path.

        ``name`` chooses among several figures; the default is the first.
        """
        target = export_path(path, FIGURE_SUFFIXES, overwrite)
        if name is not None and name not in self.canvases:
            raise ValueError(f"There is no figure {name!r}. Choose from {list(self.canvases)}.")
        canvas = self.visible_canvases()[0] if name is None else self.canvases[name]
        canvas.worker.wait()
        if not canvas.png:
            raise ValueError("There is no figure to save yet.")
        with atomic_path(target) as scratch:
            canvas.save(scratch)
        return target

    def export_data(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Save the results as a ``.csv`` file, and return its path."""
        return self.model.export_data(path, overwrite=overwrite)

    def close(self) -> None:
        """Stop all work and free the widgets, which the kernel otherwise keeps for ever."""
        self.model.cancel()
        remaining = [self.widget, self.export_row, *self.canvases.values()]
        while remaining:
            widget = remaining.pop()
            remaining.extend(getattr(widget, "children", ()))
            widget.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} dashboard>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        self._settle(FIRST_PICTURE_SECONDS)
        bundle = {**self.widget._repr_mimebundle_(**options), "text/plain": repr(self)}
        pictures = [canvas.png for canvas in self.visible_canvases() if canvas.png]
        if pictures:
            bundle["image/png"] = base64.b64encode(_stacked(pictures)).decode()
        return bundle

    def _settle(self, timeout: float | None) -> bool:
        drawing = [canvas.worker for canvas in self.canvases.values()]
        return join_all(lambda: self.model.workers + drawing, timeout)

    def _show_status(self) -> None:
        with self._showing_status:  # Or an older status could be the last one written
            state, text, fraction = self.model.status
            working = any(worker.job is not None for worker in self.model.workers)
            self._status.show(text, state)
            self._progress.value = round(fraction or 0, 2)
            self._progress.layout.visibility = "hidden" if fraction is None else "visible"
            self._cancel.disabled = not working

    def _save_figure(self) -> None:
        path = self._typed_path(self._format.value, FIGURE_SUFFIXES)
        name, overwrite = self._which.value, self._overwrite.value
        self._save("figure", lambda: self.export_figure(path, name=name, overwrite=overwrite))

    def _save_data(self) -> None:
        path, overwrite = self._typed_path(".csv", (".csv",)), self._overwrite.value
        self._save("data", lambda: self.export_data(path, overwrite=overwrite))

    def _save(self, kind: str, write: Callable[[], Path]) -> None:
        def done(path: Path) -> None:
            self.model.say(f"Saved {path.resolve()}")

        # A lane for each kind of file, so that saving one does not drop the other.
        self.model.run(lambda job: write(), done, label="Saving", lane=f"save {kind}")

    def _typed_path(self, suffix: str, accepted: tuple[str, ...]) -> Path:
        name = self._file.value.strip()
        if not name:
            raise ValueError("Type a file name first.")
        typed = Path(name).suffix.lower()
        if typed in accepted:
            return Path(name)
        if typed in (*FIGURE_SUFFIXES, ".csv"):
            return Path(name).with_suffix(suffix)
        return Path(name + suffix)


def _stacked(pictures: list[bytes]) -> bytes:
    """PNG images one above the other, as one."""
    images = [Image.open(io.BytesIO(picture)) for picture in pictures]
    size = max(image.width for image in images), sum(image.height for image in images)
    sheet, top = Image.new("RGB", size, "white"), 0
    for image in images:
        sheet.paste(image, (0, top))
        top += image.height
    buffer = io.BytesIO()
    sheet.save(buffer, format="png")
    return buffer.getvalue()
