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


def test_a_network_that_is_built_in_the_drift_takes_implicit_steps(equation):
    ring = sparse.csr_matrix(np.roll(np.eye(5), 1, 1))

    def drift(t, x, mu):
        return 1 - 2 * x + mu.interact(mv.Network(lambda x, y: y, ring), x)

    stepper = mv.SplitStep(equation(drift=drift, diffusion=lambda t, x, mu: 0.0))
    final = mv.solve(stepper, torch.zeros(5, 1, dtype=torch.float64), t1=1.0, steps=20).final
    assert_close(final, torch.full_like(final, 1 - np.exp(-1)), atol=0.03, rtol=0)
