"""SciPy's sparse matrices as the weights of a `Network`."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchmv as mv


def edges(dtype):
    """A directed graph with an edge that is listed twice, and a stored zero on the diagonal."""
    places = ([2, 0, 0, 1, 3], [1, 3, 3, 1, 0])
    return sparse.coo_array((np.array([3, 1, 2, 0, 5], dtype), places), shape=(4, 4))


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("dtype", [float, np.float32, np.uint16, int, bool])
def test_each_format_gives_the_sum_over_its_edges(form, family, dtype, randn):
    weights, x = getattr(sparse, f"{form}_{family}")(edges(dtype)), randn(4, 1)
    stored = weights.nnz
    found = mv.EmpiricalMeasure(x).interact(mv.Network(lambda x, y: 1 / (y - x), weights), x)
    terms = torch.tensor(weights.toarray().astype(float)) / (x.T - x).fill_diagonal_(1)
    assert_close(found, terms.sum(1, keepdim=True))
    assert weights.nnz == stored


def test_a_checkpoint_knows_the_graph_in_any_format(randn, tmp_path):
    x0 = randn(4, 1)

    def run(weights, **options):
        stepper = mv.Euler(mv.models.KuramotoNetwork(weights))
        return mv.solve(stepper, x0, t1=0.1, steps=4, **options).final

    weights, file = edges(float), tmp_path / "run.pt"
    first = run(weights, checkpoint=file)
    assert_close(first, run(torch.tensor(weights.toarray())))
    assert run(weights.tocsc(), checkpoint=file).equal(first)
    with pytest.raises(ValueError, match="weights"):
        run(weights.T, checkpoint=file)
