"""TensorBoard event files."""

import os
import struct
import textwrap
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchmv.drawing.bins import bin_edges
from torchmv.storage.atomic import write_error
from torchmv.tables import brief

BINS = 30  # TensorBoard shows no more
_PREFIX = "events.out.tfevents."


class Events:
    """One event file in `folder`, created by the first write.

    Every event is on disk when its call returns: a killed run keeps its curves, and a full disk
    raises in the caller instead of in the background thread of TensorBoard's own writer.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / f"{_PREFIX}{time.time():.6f}.{os.getpid()}"
        self._held: list[dict[str, Any]] | None = None

    def write(self, **fields: Any) -> None:
        """Append the `Event` with these fields."""
        if self._held is not None:
            self._held.append(fields)
            return
        try:
            with self.path.open("ab") as file:
                opening = [] if file.tell() else [{"file_version": "brain.Event:2"}]
                for each in [*opening, fields]:
                    event = Event(wall_time=time.time(), **each)
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise write_error(self.path, error) from error

    def hold(self) -> None:
        """Keep events in memory until `restart`, so that the folder stays as it is."""
        self._held = []

    def restart(self) -> None:
        """Replace the folder's earlier events by those of this file, in a live TensorBoard too.

        The earlier files are emptied, since TensorBoard's Python loader waits forever for a file
        that has gone. It reads files in the order of their names.
        """
        earlier = sorted(self.path.parent.glob(f"{_PREFIX}*"))
        for path in earlier:
            with suppress(OSError):
                os.truncate(path, 0)
        if earlier and earlier[-1].name >= self.path.name:  # Another node's clock was ahead.
            self.path = earlier[-1].with_name(f"{earlier[-1].name}.1")
        held, self._held = self._held or [], None
        # The loader forgets what it has read at each start but the first that it sees.
        start = {"step": 0, "session_log": SessionLog(status=SessionLog.START)}
        for fields in (start, start, *held):
            self.write(**fields)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        entries = [Summary.Value(tag=tag, simple_value=float(y)) for tag, y in values.items()]
        self.write(step=step, summary=Summary(value=entries))

    def histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        """Log the finite values. Any others are counted in the scalar `<tag>/non_finite`."""
        finite = values[np.isfinite(values)].astype(np.float64)
        if finite.size < values.size:
            self.scalars({f"{tag}/non_finite": values.size - finite.size}, step)
        if not finite.size:
            return
        edges = bin_edges(finite.min(), finite.max(), BINS)
        counts, _ = np.histogram(finite.clip(edges[0], edges[-1]), edges)
        with np.errstate(over="ignore", invalid="ignore"):
            histogram = HistogramProto(
                min=edges[0],
                max=edges[-1],
                num=finite.size,
                sum=finite.sum(),
                sum_squares=np.square(finite).sum(),
                bucket_limit=edges[1:].tolist(),
                bucket=counts.tolist(),
            )
        self.write(step=step, summary=Summary(value=[Summary.Value(tag=tag, histo=histogram)]))

    def image(self, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self.write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def text(self, tag: str, text: str) -> None:
        """Log `text` as a code block, in which TensorBoard interprets no Markdown."""
        block = textwrap.indent(text, "    ").encode(errors="backslashreplace")
        self.write(summary=text_pb(tag, block))

    def hparams(self, name: str, settings: Mapping[str, Any]) -> None:
        """Make this folder one row of the HParams tab; its scalars are the row's metrics."""

        def cell(value: Any) -> float | str:
            # TensorBoard stores numbers as doubles, and its filters hide rows with a NaN.
            exact = type(value) in (int, float) and abs(value) <= 2**53
            return value if exact else brief(value)

        row = {key: cell(value) for key, value in settings.items()}
        self.write(summary=hparams_pb(row, trial_id=name))
