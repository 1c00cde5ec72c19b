import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchmv.cli.main import main

USER_MODELS = """
import random

import numpy as np
import torch

import torchmv as mv


class Decay(mv.McKeanVlasovSDE):
    def __init__(self, rate=1.0, sigma=0.0):
        super().__init__()
        self.rate, self.sigma = torch.tensor(float(rate)), sigma

    def drift(self, t, x, mu):
        return -self.rate * x

    def diffusion(self, t, x, mu):
        return self.sigma * torch.ones_like(x)


class Misspelt(Decay):
    def drift(self, t, x, mu):
        return -rate * x


class Untidy(Decay):
    '''Draws its rate from every global generator, and changes the process as it goes.'''

    def __init__(self):
        super().__init__(torch.rand(()).item() + np.random.rand() + random.random())
        self.threads = torch.get_num_threads()
        torch.set_num_threads(self.threads + 1)
        torch.set_default_dtype(torch.float16)


class Interrupted(Decay):
    def drift(self, t, x, mu):
        raise KeyboardInterrupt


def moment(mu, power=2):
    return mu.expect(lambda y: y**power)


def miss(mu, target=0.0):
    return (mu.mean() - target) ** 2


def clock(t, x, mu):
    return t
"""


@dataclass
class Finished:
    code: int
    out: str
    err: str
    folder: Path | None

    @property
    def result(self):
        return json.loads((self.folder / "result.json").read_text())

    @property
    def particles(self):
        return np.load(self.folder / "particles.npy")

    @property
    def events(self):
        return EventAccumulator(str(self.folder), {"histograms": 0, "scalars": 0}).Reload()

    @property
    def jobs(self):
        folders = sorted(path.parent for path in self.folder.glob("*/result.json"))
        return [Finished(self.code, "", "", folder) for folder in folders]

    @property
    def error(self):
        """The one line of a command that failed."""
        assert self.code == 1
        assert self.err.startswith("error: ") and self.err.count("\n") == 1, self.err
        return self.err


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's own folder as the working directory, with models in own_models.py."""
    (tmp_path / "own_models.py").write_text(USER_MODELS)
    (tmp_path / "conf" / "model").mkdir(parents=True)
    for name in ("Decay", "Misspelt", "Untidy", "Interrupted"):
        text = f"_target_: own_models.{name}\n" + ("rate: 1.0\n" if name == "Decay" else "")
        (tmp_path / "conf" / "model" / f"{name.lower()}.yaml").write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    yield tmp_path
    sys.modules.pop("own_models", None)


@pytest.fixture
def command(project, monkeypatch, capsys):
    """Runs the command in this process. Figures are blank unless `figures` is set."""

    def run(arguments, figures=False):
        words = arguments.split() if isinstance(arguments, str) else arguments
        before = set(project.glob("runs/*"))
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["torchmv", *words])
            if not figures:
                blank = lambda self, file, **options: file.write(bytes(24))  # noqa: E731
                patch.setattr("matplotlib.figure.Figure.savefig", blank)
            try:
                main()
                code = 0
            except SystemExit as exit:
                code = exit.code
        out, err = capsys.readouterr()
        if isinstance(code, str):
            code, err = 1, f"{err}{code}\n"
        new = set(project.glob("runs/*")) - before
        return Finished(code, out, err, new.pop() if new else None)

    return run
