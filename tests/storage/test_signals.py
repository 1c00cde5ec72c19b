"""A signal leads to a checkpoint soon, however slow the steps are."""

import signal
import types

import pytest
import torch

import torchmv as mv

X0 = torch.ones(40, 1, dtype=torch.float64)


@pytest.fixture
def handle():
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR2)}
    yield signal.signal
    for number, handler in before.items():
        signal.signal(number, handler)


def signalling(equation, step, numbers, each_step=lambda: None):
    def drift(t, x, mu):
        if mu.size == len(X0):
            each_step()
            for number in numbers if round(float(t)) + 1 == step else ():
                signal.raise_signal(number)
        return 0.0

    return mv.Euler(equation(drift))


def leave(*_):
    raise SystemExit(144)


@pytest.mark.parametrize(("seconds", "latest"), [(20.0, 37), (0.2, 41), (0.0, 128)])
def test_a_signal_is_noticed_within_a_second_or_a_step(
    seconds, latest, equation, handle, tmp_path, monkeypatch
):
    ticks = []
    clock = types.SimpleNamespace(monotonic=lambda: seconds * len(ticks))
    monkeypatch.setattr("torchmv.solver.hooks.checkpointer.time", clock)
    handle(signal.SIGTERM, leave)
    stepper = signalling(equation, 37, [signal.SIGTERM], lambda: ticks.append(1))
    checkpoint = mv.Checkpoint(tmp_path / "run.pt", seconds=1e9)
    with pytest.raises(SystemExit):
        mv.solve(stepper, X0, t1=512, steps=512, checkpoint=checkpoint, compile=False)
    assert 37 <= torch.load(checkpoint.path)["parts"]["step"] <= latest


def test_a_warning_that_follows_an_ignored_sigterm_is_not_lost(equation, handle, tmp_path):
    handle(signal.SIGTERM, lambda *_: None)
    handle(signal.SIGUSR2, leave)
    stepper = signalling(equation, 3, [signal.SIGTERM, signal.SIGUSR2])
    with pytest.raises(SystemExit):
        mv.solve(stepper, X0, t1=512, steps=512, checkpoint=tmp_path / "run.pt")
    assert torch.load(tmp_path / "run.pt")["parts"]["step"] >= 3
