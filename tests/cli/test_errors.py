"""A mistake gives one line that names the key."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchmv.cli.errors import ConfigError, Stop
from torchmv.cli.settings import Settings
from torchmv.cli.sources import packaged_conf
from torchmv.cli.targets import build

MISTAKES = {
    "particles=10.5": "particles must be a whole number, got 10.5",
    "steps=0": "steps must be at least 1, got 0",
    "steps=1e15": "steps must be from 1 to",
    "t1=nan": "t1 must be a number, got nan",
    "t1=-1": "t1 must be finite and after t0=0.0",
    "dtype=half": "dtype must be 'float32' or 'float64', got 'half'",
    "device=cuda:99": "device=cuda:99 is not available",
    "partcles=3": "unknown key 'partcles'",
    "+partcles=3": "did you mean particles?",
    "~steps": "steps is missing",
    "steps=${nothing}": "steps: ",
    "steps=[": "cannot read 'steps=['",
    "t1=1,5": "t1=1,5 has a comma",
    "model=exampel1": "model=exampel1 was not found; choose from ",
    "model.sigma=much": "model.sigma must be a number",
    "+model.sigm=1": "did you mean model.sigma?",
    "model=decay model.rate=fast": "model.rate must be a number",
    "model._target_=own_models.Absent": "model._target_: cannot import own_models.Absent",
    "model=untidy model._target_=torch.nn.Identity": "model._target_ must give a McKeanVlasovSDE",
    "initial=file": "initial.path is required",
    "scheme.lions=maybe": "scheme.lions must be true or false",
    "scheme.taming.power=-1": "scheme.taming",
    "initial=normal initial.std=-1": "initial.std must not be negative",
    "initial.value=[1,2] dim=3": "3 by dim, 2 by initial",
    "coordinates=[u,v]": "coordinates must hold",
    "experiment.replicas=0": "experiment.replicas must be at least 1",
    "-m model=example1,example3 model.c=1": "unknown key 'model.c'",
}


@pytest.mark.parametrize(("arguments", "expected"), MISTAKES.items())
def test_mistake(command, arguments, expected):
    run = command(arguments)
    assert expected in run.error
    assert run.folder is None


def test_the_traceback_is_there_on_request(command, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(Stop, match="steps"):
        command("steps=0")


DEFAULTS = OmegaConf.to_container(OmegaConf.load(packaged_conf() / "config.yaml"))
del DEFAULTS["defaults"]
DEFAULTS.update(model={}, scheme={}, initial={}, experiment={})

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
scalars = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.integers().map(float), st.text()
)
anything = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.text(), scalars, max_size=2)


@seeded
@given(st.sampled_from(sorted(DEFAULTS)), anything)
def test_any_value_is_kept_unchanged_or_refused_by_name(key, value):
    try:
        accepted = getattr(Settings.from_config({**DEFAULTS, key: value}), key)
    except ConfigError as error:
        assert key in str(error) and "\n" not in str(error)
    else:
        assert accepted == value or accepted == float(value)
        assert isinstance(accepted, bool) == isinstance(value, bool)


@seeded
@given(st.sampled_from(["particles", "log_points"]), scalars)
def test_counts_are_exactly_the_positive_whole_numbers(key, value):
    limit = {int: 2**63 - 1, float: 2**53}.get(type(value))
    if limit and 1 <= value <= limit and value == math.floor(value):
        count = getattr(Settings.from_config({**DEFAULTS, key: value}), key)
        assert type(count) is int and count == value
    else:
        with pytest.raises(ConfigError, match=f"^{key} must be"):
            Settings.from_config({**DEFAULTS, key: value})


@seeded
@given(anything)
def test_a_targets_argument_is_usable_or_refused_by_name(value):
    node = {"_target_": "torchmv.experiments.initial.Normal", "std": value}
    try:
        law = build("initial", node)
    except ConfigError as error:
        assert "initial.std" in str(error)
    else:
        numbers = law.std if isinstance(law.std, list) else [law.std]
        assert numbers and all(type(x) is float and 0 <= x < math.inf for x in numbers)
