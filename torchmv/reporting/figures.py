"""Figures as files. Scripts also take `new_figure` from here."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from torchmv.drawing.figures import new_figure as new_figure
from torchmv.storage.atomic import replacing

DPI = 120


def save_figure(path: str | Path, figure: Figure) -> bytes:
    """Write `figure` in the format of the path's suffix, and return the file's content."""
    path = Path(path)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix.lstrip("."), dpi=DPI)
    with replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
