"""How every result shows itself."""

from typing import TYPE_CHECKING

from quietmc._wording import html_table, labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed:
    """Text, a notebook table and pictures, from a result's rows."""

    def _rows(self) -> dict[str, object]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the main figures, a line each."""
        return labelled(self._rows())

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the convergence and the method's diagnostics."""
        from quietmc._report.canvas import figure
        from quietmc._report.panels import panels

        return figure(panels(self), managed=True)

    def _repr_html_(self) -> str:
        warnings = [("warning", text) for text in getattr(self, "warnings", ())]
        return html_table([*self._rows().items(), *warnings])
