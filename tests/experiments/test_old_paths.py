"""Stored pickles and programs name the studies' classes by their paths in `experiments`."""

import pickle
import subprocess
import sys

import pytest

from torchmv.studies import mlmc, mlmc_estimate, orders, stability


@pytest.mark.parametrize(
    ("module", "kind"),
    [
        ("orders", orders.Study),
        ("stability", stability.Stability),
        ("stability", stability.Moments),
        ("multilevel", mlmc_estimate.MultilevelEstimate),
        ("multilevel", mlmc_estimate.Level),
        ("mlmc", mlmc.MultilevelWarning),
    ],
)
def test_a_pickle_finds_its_class(module, kind):
    assert pickle.loads(f"ctorchmv.experiments.{module}\n{kind.__name__}\n.".encode()) is kind


def test_the_documented_paths_need_no_import_of_their_own():
    program = (
        "import sys, torchmv as mv\n"
        "mv.experiments.initial.InitialLaw, mv.experiments.run.Outcome\n"
        "assert not {'hydra', 'matplotlib', 'tensorboard'} & sys.modules.keys()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
