"""A snapshot sees changes that leave names, or even values, as they were."""

import concurrent.futures
import copy
import gc
import types
import weakref

import numpy as np
import pytest
import torch

import torchmv as mv
from torchmv.snapshot import Snapshot, records, restoring_state


def test_a_number_of_another_type_is_a_change():
    model = types.SimpleNamespace(level=1)
    before = Snapshot(model)
    model.level = 1.0  # torch.tensor(model.level) now has another dtype.
    assert before.changed()
    before.restore()
    assert type(model.level) is int


def test_a_tensor_that_was_given_other_memory_gets_its_own_back():
    weight = torch.nn.Parameter(torch.ones(3))
    before, other = Snapshot(weight), torch.zeros(3)
    weight.data = other
    with before.revisited():
        assert weight.tolist() == [1, 1, 1]
    assert weight.tolist() == other.tolist() == [0, 0, 0]


def test_a_write_to_an_array_that_is_too_large_to_copy_is_seen():
    array = np.zeros(records.MOST_COPIED + 1, dtype=np.int8)
    before = Snapshot(array)
    assert not before.changed()
    array[len(array) // 3] = 1
    assert before.changed()


def test_a_solve_does_not_rewind_the_draws_of_another_thread(equation):
    drawn, pool = [], concurrent.futures.ThreadPoolExecutor(1)

    def draw():
        pool.submit(lambda: drawn.append(torch.rand(()).item())).result()

    with torch.random.fork_rng(), pool:
        draw()
        with restoring_state(mv.Euler(equation(lambda t, x, mu: -x))):
            draw()
        draw()
    assert len(set(drawn)) == 3


def test_a_stepper_that_its_model_refers_to_is_collected(equation):
    model = equation(lambda t, x, mu: -x)
    model.owner = [mv.Euler(model)]
    mv.solve(model.owner[0], torch.ones(3, 1), t1=1, steps=2)
    assert "_passed" in vars(model.owner[0]) and "_passed" not in vars(copy.copy(model.owner[0]))
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


def test_a_write_through_data_to_a_tensor_that_is_too_large_to_copy_is_seen():
    table = torch.zeros(records.MOST_COPIED + 1)
    before = Snapshot(table)
    assert not before.changed()
    table.data[len(table) // 3] = 1e-30
    assert before.changed()


def test_trials_leave_no_items_in_a_long_history(equation):
    history = [0.0] * 5000
    stepper = mv.Euler(equation(lambda t, x, mu: history.append(1.0) or sum(history)))
    assert mv.solve(stepper, torch.zeros(3, 1), t1=4.0, steps=4).final[0] == 1 + 2 + 3 + 4


@pytest.mark.parametrize("zeros", [np.zeros, torch.zeros])
def test_a_trial_that_cannot_be_undone_gives_a_warning(zeros, equation):
    field = zeros(2**18 + 1)

    def drift(t, x, mu):
        field[:] += 1
        return float(field[0])

    with pytest.warns(RuntimeWarning, match="changed field, which is too large to be put back"):
        mv.solve(mv.Euler(equation(drift)), torch.zeros(3, 1), t1=1.0, steps=2)


def test_compiling_a_model_that_reads_a_file_gives_a_warning(equation, tmp_path):
    (file := tmp_path / "rate.txt").write_text("2")
    stepper = mv.Euler(equation(lambda t, x, mu: float(file.read_text()) * x))
    with pytest.warns(RuntimeWarning, match=r"read a file or the clock \(read_text\)"):
        assert mv.solve(stepper, torch.ones(3, 1), t1=1.0, steps=2, compile=True).compiled
