"""Stored pickles name `Checkpoint` by this path."""

from torchmv.storage.checkpoint import Checkpoint as Checkpoint
