"""A user's hooks: when they run, what they see, and what a checkpoint keeps of them."""

import pytest
import torch

import torchmv as mv

X0 = torch.linspace(0.5, 1.5, 4, dtype=torch.float64).view(4, 1)


def run(*hooks, model=None, x0=X0, **options):
    stepper = mv.Euler(model or mv.models.Example2())
    return mv.solve(stepper, x0, t1=1.0, steps=10, hooks=hooks, **options)


class Log(mv.Hook):
    def __init__(self, every=1, fail_at=None):
        self.every, self.fail_at, self.events, self.xs = every, fail_at, [], []

    def begin(self, state):
        self.events.append(("begin", state.step))

    def __call__(self, state):
        if state.step == self.fail_at:
            raise KeyError
        self.events.append((state.step, round(state.t, 12)))
        self.xs.append(state.x)

    def end(self, failed):
        self.events.append(("end", failed))


class Total(mv.Hook):
    every, total = 2, 0.0

    def __call__(self, state):
        self.total = self.total + state.x.sum().item()

    def state_dict(self):
        return {"total": self.total}

    def load_state_dict(self, state):
        self.total = state["total"]


@pytest.mark.parametrize("options", [{}, {"compile": True}, {"recompute": True}])
def test_a_hook_sees_its_steps_and_the_last(options, traced):
    log = Log(every=4)
    solution = run(log, Log(every=3), x0=X0.clone().requires_grad_(), **options)
    assert log.events == [("begin", 0), (4, 0.4), (8, 0.8), (10, 1.0), ("end", False)]
    torch.testing.assert_close(torch.stack(log.xs), run(save_at=[0.4, 0.8, 1.0]).xs)
    torch.testing.assert_close(solution.final, run().final)


def test_a_hook_may_choose_its_steps():
    log = Log()
    log.next_step = lambda step: 2 ** step.bit_length()
    run(log)
    assert [step for step, _ in log.events[1:-1]] == [1, 2, 4, 8, 10]


def test_a_hook_sees_only_finite_particles_and_is_told_of_a_failure():
    log = Log()
    with pytest.raises(mv.DivergenceError) as raised:
        run(log, x0=100 * X0)
    assert len(log.xs) == raised.value.step - 1 and log.events[-1] == ("end", True)


def test_a_checkpoint_keeps_the_state_of_each_hook(tmp_path):
    file, whole, resumed, log = mv.Checkpoint(tmp_path / "run.pt", every=1), Total(), Total(), Log()
    run(whole)
    with pytest.raises(KeyError):
        run(Log(fail_at=7), Total(), checkpoint=file)
    with pytest.raises(ValueError, match="hook 0 was not set"):
        run(Total(), checkpoint=file)
    run(log, resumed, checkpoint=file)
    assert log.events[0] == ("begin", 6) and resumed.total == whole.total


@pytest.mark.parametrize("method", ["begin", "__call__"])
def test_a_hook_that_changes_the_model_without_a_state_is_not_resumed(method, tmp_path):
    Anneal = type("Anneal", (Log,), {method: lambda self, state: setattr(model, "c", state.t)})

    file, model = mv.Checkpoint(tmp_path / "run.pt", every=1), mv.models.Example2()
    with pytest.raises(KeyError):
        run(Anneal(), Log(fail_at=7), model=model, checkpoint=file)
    with pytest.raises(ValueError, match="the stepper changed during the run"):
        run(Anneal(), model=(model := mv.models.Example2()), checkpoint=file)


def test_bad_hooks_are_refused():
    with pytest.raises(TypeError, match="Pass a plain function as callback"):
        run(print)
    with pytest.raises(ValueError, match="every must be a positive integer"):
        run(Log(every=0))
    stuck = Log()
    stuck.next_step = lambda step: 3
    with pytest.raises(ValueError, match=r"next_step\(3\) of the hook Log must give a later step"):
        run(stuck)
