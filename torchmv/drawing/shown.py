"""The only use of pyplot: a figure that `plt.show()` opens and a notebook shows once."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownFigure(Figure):
    """A figure that a notebook does not show a second time at the end of the cell."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        # A notebook shows a cell's value, and then every figure that is still open. Returning
        # None leaves the rendering to the notebook, in the format that the user chose.
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def shown_figure(**options: Any) -> Figure:
    return pyplot.figure(FigureClass=ShownFigure, **options)
