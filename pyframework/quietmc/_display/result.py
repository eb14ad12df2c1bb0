"""How every result shows itself."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from quietmc._base.errors import AccuracyWarning
from quietmc._base.wording import Prose, html_table, labelled
from quietmc._display.canvas import Panel, figure
from quietmc._display.history import history_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed:
    """Text, a notebook table and pictures, from a result's own rows and panels."""

    history: tuple[Mapping[str, Any], ...]
    warnings: tuple[str, ...]

    def _rows(self) -> dict[str, object]:
        raise NotImplementedError

    def _own_panels(self) -> Iterator[Panel]:
        """Yield the pictures of this kind of result. With several outputs, most show the first."""
        raise NotImplementedError

    def _panels(self) -> list[Panel]:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return [*self._own_panels(), *history_panels(self.history)]

    def summary(self) -> str:
        """Return the main figures, what was done, and any warnings."""
        warned = {"warnings": Prose(" ".join(self.warnings))} if self.warnings else {}
        return labelled({**self._rows(), **warned})

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the convergence and the method's diagnostics."""
        return figure(self._panels(), managed=True)

    def _repr_html_(self) -> str:
        return html_table([*self._rows().items(), *(("warning", text) for text in self.warnings)])
