"""The object through which an experiment writes to the folder of its run."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.reporting.events import Events
from torchmv.reporting.figures import save_figure
from torchmv.storage.atomic import replacing
from torchmv.tables import Row, write_csv


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if torch.is_tensor(values) else np.asarray(values)


class Report:
    """Writes files and TensorBoard events into an existing `folder`."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.events = Events(self.folder)

    def scalar(self, tag: str, value: float, step: int = 0) -> None:
        self.scalars({tag: value}, step)

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        self.events.scalars(values, step)

    def histogram(self, tag: str, values: Any, step: int = 0) -> None:
        self.events.histogram(tag, _array(values), step)

    def table(self, name: str, rows: Iterable[Row]) -> None:
        """Write `<name>.csv`."""
        write_csv(self.folder / f"{name}.csv", rows)

    def figure(self, name: str, figure: Figure) -> None:
        """Write `<name>.png`, and show it in TensorBoard."""
        self.events.image(name, save_figure(self.folder / f"{name}.png", figure))

    def array(self, name: str, values: Any) -> None:
        """Write `<name>.npy`."""
        with replacing(self.folder / f"{name}.npy") as file:
            np.save(file, _array(values), allow_pickle=False)
