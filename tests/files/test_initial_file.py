import numpy as np
import pytest
import torch

from torchmv.experiments.initial_file import ParticleFile
from torchmv.studies.initial import draw_particles

X = torch.tensor([[0.5, -1.25], [1.5, 3.0], [-0.75, 2.0]], dtype=torch.float64)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "cloud.csv").write_text("x,v\n0.5,-1.25\n1.5,3\n-0.75,2\n")
    return str(tmp_path / "cloud.csv")


def test_every_replica_starts_from_the_file(path):
    law = ParticleFile(path)
    assert (law.size, law.dim) == (3, 2)
    assert torch.equal(draw_particles(law, (2, 3)), torch.stack([X, X]))


def test_the_models_names_order_the_columns_unless_the_user_chooses(path):
    assert torch.equal(ParticleFile(path, coordinates=["v", "x"]).particles, X.flip(1))
    assert torch.equal(ParticleFile(path, coordinates=["p", "q"]).particles, X)
    assert torch.equal(ParticleFile(path, [0, 1], coordinates=["v", "x"]).particles, X)


def test_another_number_of_particles_is_refused(path):
    with pytest.raises(ValueError, match="holds 3 particles.*needs 4.*initial.resample=true"):
        draw_particles(ParticleFile(path), (4,))


def test_resampling_draws_whole_rows_uniformly_by_the_seed(path):
    law, n = ParticleFile(path, resample=True), 6000
    drawn = draw_particles(law, (2, n), seed=1)
    rows, counts = drawn[0].unique(dim=0, return_counts=True)
    assert torch.equal(rows, X.unique(dim=0))
    assert (counts - n / 3).abs().max() < 4 * (n * 2 / 9) ** 0.5
    assert not torch.equal(drawn[0], drawn[1])
    assert torch.equal(drawn, draw_particles(law, (2, n), seed=1))
    assert not torch.equal(drawn, draw_particles(law, (2, n), seed=2))


def test_stored_replicas_must_be_those_of_the_run(tmp_path):
    np.save(tmp_path / "clouds.npy", both := torch.stack([X, -X]))
    law = ParticleFile(str(tmp_path / "clouds.npy"))
    assert torch.equal(draw_particles(law, (2, 3)), both)
    with pytest.raises(ValueError, match="holds replicas"):
        draw_particles(law, (3,))


def test_errors_name_the_commands_keys(tmp_path):
    (tmp_path / "cloud.csv").write_text("1,5\n2,25\n")
    with pytest.raises(ValueError, match="`initial.decimal='comma'`"):
        ParticleFile(str(tmp_path / "cloud.csv"))
