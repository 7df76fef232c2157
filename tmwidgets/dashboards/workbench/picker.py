"""A field for a path, with a list to browse its folder by."""

import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from tmwidgets.dashboards import controls

# A folder of images is opened as a whole, so there is no need to list it all.
MOST_LISTED = 300


class Picker:
    """``names`` are offered as well as files."""

    def __init__(self, label: str, hint: str, names: Sequence[str] = ()) -> None:
        look = {
            "style": {"description_width": "56px"},
            "layout": {"flex": "1 1 240px", "width": "auto"},
        }
        self.field = widgets.Text(description=label, placeholder=hint, **look)
        self.browser = widgets.Dropdown(layout={"width": "100px"}, style=controls.LABEL_STYLE)
        self._names = names
        self._list(Path.cwd())
        self.browser.observe(self._choose, "value")

    @property
    def widgets(self) -> tuple[Any, Any]:
        return self.field, self.browser

    def _choose(self, change: Any) -> None:
        if change.new:
            self.field.value = change.new
            folder = Path(change.new)
            self._list(folder if folder.is_absolute() and folder.is_dir() else self._folder)

    def _list(self, folder: Path) -> None:
        self._folder = folder
        try:
            with os.scandir(folder) as entries:
                shown = [e for e in islice(entries, MOST_LISTED) if not e.name.startswith(".")]
                found = sorted((not e.is_dir(), e.name.lower(), e.name) for e in shown)
        except OSError:
            found = []
        files = [(name + "/" * (not is_file), str(folder / name)) for is_file, _, name in found]
        names = [(name, name) for name in self._names]
        self.browser.options = [
            ("Browse…", ""),
            *names[:1],
            ("../", str(folder.parent)),
            *files,
            *names[1:],
        ]
        self.browser.index = 0
