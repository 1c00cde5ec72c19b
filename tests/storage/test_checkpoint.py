import errno
import os
import resource
import shutil
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import torchmv as mv
from torchmv.storage.checkpoint import Store, read_checkpoint

SAMPLE = Path(__file__).parent / "samples" / "checkpoint-format-1.pt"
STEPS = 12


class Stop(Exception):
    pass


class Plane(mv.McKeanVlasovSDE):
    """Needs every kind of noise: own areas, the Lions term and common noise."""

    def __init__(self, rate=1.0):
        super().__init__()
        self.rate = rate
        self.register_buffer("shared", torch.tensor([[0.3], [0.1]], dtype=torch.float64))

    def drift(self, t, x, mu):
        return self.rate * (mu.mean() - x) + t

    def diffusion(self, t, x, mu):
        return 0.5 * x.flip(-1).sin() + mu.var()

    def common_diffusion(self, t, x, mu):
        return self.shared * x.unsqueeze(-1)


class Steeper(Plane):
    def drift(self, t, x, mu):
        return 2 * self.rate * (mu.mean() - x) + t


def start():
    return torch.linspace(0, 1, 12, dtype=torch.float64).view(6, 2)


def run(checkpoint=None, stepper=None, x0=None, **changes):
    options = {
        "t1": 1.0,
        "steps": STEPS,
        "noise": mv.BrownianPath(3, 2 * STEPS),
        "save_at": [0, 1 / 24, 0.25, 9 / 24, 0.5, 1],
        "observables": {"mean": lambda mu: mu.mean(), "norm": lambda t, x, mu: x.norm(dim=-1)},
        "observe_at": [0.25, 0.25, 17 / 24, 1],
        "running_cost": lambda t, x, mu: x.square(),
        "checkpoint": checkpoint,
    }
    x0 = start() if x0 is None else x0
    return mv.solve(stepper or mv.Milstein(Plane()), x0, **{**options, **changes})


def stop_at(last):
    def callback(step, t, x):
        if step == last:
            raise Stop

    return callback


def interrupted(path, at=6, every=2, **changes):
    with pytest.raises(Stop):
        run(mv.Checkpoint(path, every), callback=stop_at(at), **changes)


def stored_step(path):
    return int(torch.load(path, weights_only=True)["parts"].get("step", 0))


def assert_identical(found, expected):
    texts = dict.fromkeys(("levy_area", "executor", "executor_reason"))
    fields = [vars(each) | texts for each in (found, expected)]
    torch.testing.assert_close(*fields, rtol=0, atol=0)
    assert found.levy_area == expected.levy_area is not None


@contextmanager
def refused(path, match, kind=ValueError):
    before = path.read_bytes()
    with pytest.raises(kind, match=match):
        yield
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@contextmanager
def handling(number, handler):
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


@pytest.fixture(scope="module")
def expected():
    return run()


@pytest.mark.parametrize(("at", "every", "kept"), [(1, 1, 0), (5, 1, 4), (8, 3, 6), (12, 5, 10)])
def test_resumes_to_the_same_bits_without_repeating_steps(path, expected, at, every, kept):
    interrupted(path, at, every)
    assert stored_step(path) == kept
    steps = []
    assert_identical(run(path, callback=lambda step, t, x: steps.append(step)), expected)
    assert steps == list(range(kept + 1, STEPS + 1))


def test_a_finished_run_is_returned_without_a_step(path, expected):
    run(str(path))
    assert_identical(run(path, callback=stop_at(STEPS)), expected)


def test_replicas_in_float32_resume(path):
    x0 = torch.stack([start(), 2 * start()]).float()
    interrupted(path, stepper=mv.Milstein(Plane()).float(), x0=x0)
    found, whole = (run(each, mv.Milstein(Plane()).float(), x0) for each in (path, None))
    assert_identical(found, whole)


def test_the_clock_decides_without_every(path):
    for seconds, kept in ((1e6, 0), (1e-9, 5)):
        with pytest.raises(Stop):
            run(mv.Checkpoint(path, seconds=seconds), callback=stop_at(6))
        assert stored_step(path) == kept


def test_a_callback_keeps_its_state(path):
    class Log:
        def __init__(self, last=None):
            self.steps, self.stop = [], stop_at(last)

        def __call__(self, step, t, x):
            self.stop(step, t, x)
            self.steps.append(step)

        def state_dict(self):
            return {"steps": torch.tensor(self.steps)}

        def load_state_dict(self, state):
            self.steps = state["steps"].tolist()

    with pytest.raises(Stop):
        run(mv.Checkpoint(path, 3), callback=Log(8), callback_every=2)
    run(path, callback=(log := Log()), callback_every=2)
    assert log.steps == [2, 4, 6, 8, 10, 12]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_and_then_reaches_the_handler(path, expected, number):
    def callback(step, t, x):
        if step == 7:
            signal.raise_signal(number)
            signal.raise_signal(number)

    with handling(number, signal.default_int_handler):
        with pytest.raises(KeyboardInterrupt):
            run(path, callback=callback)
        assert signal.getsignal(number) is signal.default_int_handler
    assert stored_step(path) == 7
    assert_identical(run(path), expected)


def test_a_run_goes_on_if_the_handler_returns(path, expected):
    seen = []
    with handling(signal.SIGTERM, lambda *_: seen.append(stored_step(path))):
        found = run(path, callback=lambda *_: signal.raise_signal(signal.SIGTERM), callback_every=5)
    assert seen == [5, 10, 12]
    assert_identical(found, expected)


def test_works_outside_the_main_thread(path):
    thread = threading.Thread(target=run, args=[path])
    thread.start()
    thread.join()
    assert stored_step(path) == STEPS


def test_a_diverged_state_is_never_stored(path):
    x0 = torch.full((3, 1), 10.0, dtype=torch.float64)
    with pytest.raises(mv.DivergenceError) as caught:
        mv.solve(
            mv.Euler(mv.models.Example1()), x0, t1=9, steps=30, checkpoint=mv.Checkpoint(path, 1)
        )
    assert torch.equal(read_checkpoint(path)[1]["x"], caught.value.state)


def other_buffer():
    model = Plane()
    model.shared[0] = 0.4
    return mv.Milstein(model)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"t1": 1.0, "steps": 24}, "steps was 12 and is now 24"),
        ({"noise": mv.BrownianPath(4, 24)}, "noise.seed was 3 and is now 4"),
        ({"x0": start() + 1e-15}, "x0 was"),
        ({"stepper": mv.Euler(Plane())}, r"\(stepper was Milstein and is now Euler\)"),
        ({"stepper": mv.Milstein(Plane(), lions=False)}, "stepper.lions was True"),
        ({"stepper": mv.Milstein(Plane(2.0))}, "stepper.model.rate was 1 and is now 2"),
        ({"stepper": mv.Milstein(type("Plane", (Steeper,), {})())}, "stepper.model.drift was code"),
        ({"stepper": other_buffer()}, "stepper.model.shared"),
        ({"save_at": [0.5]}, "save_at"),
        ({"running_cost": lambda t, x, mu: x.abs()}, "running_cost was code"),
        ({"compile": True}, "compile=False"),
    ],
)
def test_other_settings_are_refused(path, changes, cause):
    interrupted(path)
    with refused(path, cause):
        run(path, **changes)


def test_gradients_pass_a_first_run_and_are_refused_for_a_resumed_one(path, expected):
    x0 = start().requires_grad_()
    with_file, without = (torch.autograd.grad(run(c, x0=x0).final.sum(), x0) for c in (path, None))
    assert torch.equal(*with_file, *without)
    with refused(path, "gradients cannot pass"):
        run(path, x0=x0)
    with torch.no_grad():
        assert_identical(run(path, x0=x0), expected)


def test_changes_that_a_callback_made_to_the_model_are_not_lost_silently(path):
    model = Plane()

    def anneal(step, t, x):
        model.rate /= 2
        stop_at(3)(step, t, x)

    with pytest.raises(Stop):
        run(mv.Checkpoint(path, 2), mv.Milstein(model), callback=anneal)
    with refused(path, "the stepper changed during the run"):
        run(path)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def rewritten(**changes):
    return lambda path: torch.save({**torch.load(path), **changes}, path)


def flip_a_particle(path):
    data = bytearray(path.read_bytes())
    data[data.index(read_checkpoint(path)[1]["x"].numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: os.truncate(path, 0), "truncated"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "truncated"),
        (lambda path: os.truncate(path, path.stat().st_size - 1), "truncated"),
        (flip_a_particle, "checksum"),
        (rewritten(parts=[1]), "damaged"),
        (rewritten(format=2), "newer format 2"),
        (rewritten(settings=Trap()), "objects other than tensors"),
        (lambda path: torch.save(torch.ones(3), path), "not a checkpoint"),
        (lambda path: path.write_text("my thesis"), "not a checkpoint"),
    ],
)
def test_a_bad_file_is_refused_and_untouched(path, damage, cause, monkeypatch):
    monkeypatch.chdir(path.parent)
    interrupted(path, 3)
    damage(path)
    with refused(path, cause):
        run(path)


def test_a_full_disk_keeps_the_last_checkpoint(path, expected):
    interrupted(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with refused(path, f"cannot write .*run.pt: {os.strerror(errno.EFBIG)}", OSError):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            run(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_identical(run(path), expected)


def test_a_place_that_cannot_hold_a_file_is_refused_before_the_first_step(path):
    path.write_text("a file")
    with pytest.raises(OSError, match="cannot write"):
        run(path / "run.pt", callback=stop_at(1))
    with pytest.raises(OSError, match="is a folder"):
        run(path.parent)


@pytest.mark.parametrize("arguments", [(3,), ("a.pt", 0), ("a.pt", 1.5), ("a.pt", None, -1)])
def test_bad_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match="checkpoint|every|seconds"):
        mv.Checkpoint(*arguments)


def test_two_runs_do_not_overwrite_each_other(path):
    first, second = Store(path, {}), Store(path, {})
    first["a"] = torch.ones(1)
    with refused(path, "Another run", FileExistsError):
        second["b"] = torch.ones(1)


def test_a_study_resumes_from_its_parts(path, monkeypatch):
    def study(checkpoint):
        stepper = mv.Euler(mv.models.Example1(), mv.Taming())
        options = {"t1": 1.0, "steps": [4, 8, 16], "particles": 8, "replicas": 8}
        return mv.convergence(stepper, 1.0, **options, checkpoint=checkpoint).errors

    whole, write, written = study(None), Store.__setitem__, []

    def write_and_stop(store, name, value):
        write(store, name, value)
        written.append(name)
        raise Stop

    monkeypatch.setattr(Store, "__setitem__", write_and_stop)
    for _ in range(3):
        with pytest.raises(Stop):
            study(path)
    assert study(path) == whole
    assert len(set(written)) == 3


def sample_run(checkpoint, **options):
    stepper = mv.Milstein(mv.models.Example3(), mv.Taming())
    x0 = torch.arange(4, dtype=torch.float64).view(4, 1) / 4
    return mv.solve(stepper, x0, t1=1, steps=8, save_at=[0.25, 1], checkpoint=checkpoint, **options)


def test_the_stored_sample_of_format_1_resumes(path):
    """The sample is `sample_run` after 4 steps. It stays as it is when the format changes."""
    shutil.copy(SAMPLE, path)
    steps = []
    found = sample_run(path, callback=lambda step, t, x: steps.append(step))
    assert steps == [5, 6, 7, 8]
    torch.testing.assert_close(found.xs, sample_run(None).xs, rtol=1e-12, atol=1e-12)
