import functools
import logging
import types

import numpy as np
import pytest
import torch

import torchmv as mv
from torchmv.storage.fingerprint import fingerprint


def defined(source):
    namespace = {"__name__": "user", "mv": mv}
    exec(source, namespace)
    return fingerprint({"value": namespace["value"]})


def scaled(factor):
    return lambda x: factor * x


@pytest.mark.parametrize(
    "make",
    [
        lambda k: 1 + k * 2**-52,
        lambda k: torch.arange(100.0).roll(k),
        lambda k: torch.zeros(4, dtype=(torch.float32, torch.int32)[k]),
        lambda k: np.arange(5) + k,
        lambda k: [0] * 100 + [k],
        lambda k: {"a": {"b": (1, k)}},
        lambda k: {"a", k},
        lambda k: types.SimpleNamespace(_private=k),
        lambda k: functools.partial(pow, exp=k),
        lambda k: (torch.sin, torch.cos)[k],
        lambda k: torch.distributions.Normal(float(k), 1.0),
        lambda k: mv.BrownianPath(0, 4).from_replica(k),
        lambda k: mv.SampledPath(torch.full((2, 3, 1), float(k))),
        scaled,
    ],
)
def test_equal_values_agree_and_others_differ(make):
    assert fingerprint({"a": make(0)}) == fingerprint({"a": make(0)})
    assert fingerprint({"a": make(0)}) != fingerprint({"a": make(1)})


MODEL = """
RATE = 2
def pull(x): return -x
class Model(mv.McKeanVlasovSDE):
    level = 3
    def drift(self, t, x, mu): return RATE * pull(x) + self.bias()
    def bias(self): return self.level + 4
    def plot(self): return 5
value = Model()
"""


@pytest.mark.parametrize("edit", [("2", "7"), ("3", "7"), ("4", "7"), ("-x", "+x")])
def test_an_edit_that_a_coefficient_reaches_counts(edit):
    assert defined(MODEL.replace(*edit)) != defined(MODEL)


def test_comments_and_unused_methods_do_not_count():
    assert defined("# a remark\n\n" + MODEL.replace("5", "7")) == defined(MODEL)


def test_cycles_and_loggers_are_harmless():
    value = types.SimpleNamespace(log=logging.getLogger("fingerprint"))
    value.itself = value
    assert set(fingerprint({"a": value})) == {"a", "a.log", "a.itself"}
