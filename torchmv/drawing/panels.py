"""The panels of a figure, apart from the axes that they are drawn on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.drawing.figures import plain

Panel = tuple[str, Callable[[Axes], None]]
Target = Axes | Iterable[Axes] | None

MAX_COLUMNS = 3


@dataclass(frozen=True)
class Panels:
    """Named functions that each fill one Axes of `size` inches. The first is the main panel."""

    panels: Sequence[Panel]
    size: tuple[float, float] = (4.4, 3.8)

    def figure(self, title: str) -> Figure:
        """Draw all panels on a figure that pyplot does not know, as the command needs."""
        return self._fill(Figure, title)

    def plot(self, ax: Target, title: str = "") -> Figure:
        """Draw on the caller's axes, or else on a new pyplot figure with this title."""
        if ax is None:
            from torchmv.drawing.shown import shown_figure

            return self._fill(shown_figure, title)
        axes = self._checked(ax)
        for (_, draw), each in zip(self.panels, axes, strict=False):
            draw(each)
        figure: Any = axes[0].figure
        return figure.figure  # The axes may belong to a subfigure.

    def _fill(self, new: Callable[..., Figure], title: str) -> Figure:
        rows = -(-len(self.panels) // MAX_COLUMNS)
        columns = -(-len(self.panels) // rows)
        figure = new(figsize=(self.size[0] * columns, self.size[1] * rows), layout="constrained")
        for k, (_, draw) in enumerate(self.panels):
            draw(figure.add_subplot(rows, columns, k + 1))
        if title:
            figure.suptitle(plain(title))
        return figure

    def _checked(self, ax: Any) -> list[Axes]:
        given = ax.flat if isinstance(ax, np.ndarray) else ax
        axes = list(given) if isinstance(given, Iterable) else [given]
        for each in axes:
            if not isinstance(each, Axes):
                raise TypeError(
                    f"ax must be a Matplotlib Axes or a sequence of them, got "
                    f"{type(each).__name__}. Make them with `figure, ax = plt.subplots()`."
                )
        names = [name for name, _ in self.panels]
        if len(axes) not in (1, len(names)):
            several = (
                f" for the {names[0]}, or {len(names)} axes for all panels ({', '.join(names)})"
            )
            raise ValueError(
                f"ax holds {len(axes)} axes. Pass one Axes{several if len(names) > 1 else ''}."
            )
        return axes
