"""Every public name has a docstring with an example, and the example prints what it says."""

import doctest

import pytest
import torch

import torchmv as mv

PUBLIC = {name: getattr(mv, name) for name in mv.__all__ if name != "models"}
PUBLIC |= {f"models.{name}": getattr(mv.models, name) for name in mv.models.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    with torch.random.fork_rng():
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
