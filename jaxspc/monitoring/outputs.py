"""The forms in which a result, of one stream or many, can be handed on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxspc.core.storage import PathLike
from jaxspc.report import export, page, pictures
from jaxspc.report import text as verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Outputs:
    def summary(self) -> str:
        """The verdict in plain words."""
        return verdict.summary(self)

    def table(self) -> dict[str, Any]:
        """Columns with a row for each sample, ready for a pandas or Polars DataFrame."""
        return export.columns(self)

    def export(self, path: PathLike) -> None:
        """Write `table()` as .csv or .xlsx."""
        export.write_table(self, path)

    def report(
        self, path: PathLike, *, title: str | None = None, source: str | None = None
    ) -> None:
        """Write one self-contained HTML page. `source` names the file that the data came from."""
        page.write_report(self, path, title, source)

    def plot(self, ax: Axes | None = None, *, title: str | None = None) -> Axes:
        """Draw the chart on `ax`, or on a new figure with the data and their spread.

        Many streams take the place of `ax` as small multiples, those that signal first.
        """
        return pictures.plot(self, ax, title)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return page.fragment(self)
