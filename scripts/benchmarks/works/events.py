"""A network of integrate-and-fire neurons, against the loop that one would write for it."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks import everyday
from benchmarks.race import Bench
from benchmarks.report import Row, count
from benchmarks.works.default_call import require_same_law, time_ratio

_DT, _NOISE, _KICK = 1e-3, 0.5, 0.5


def _torchmv(x0, steps: int, bridge: bool) -> Callable[[], np.ndarray]:
    import torch

    import torchmv as mv

    class Neurons(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return 1.0

        def diffusion(self, t, x, mu):
            return _NOISE

    def spike(t, x, mu, fired, u):
        return torch.where(fired, x - 1, x) + _KICK * mu.where(fired).mass

    event = mv.Crossing(lambda t, x, mu: 1 - x, spike, bridge=bridge)
    stepper = mv.WithEvents(mv.Euler(Neurons()), event)
    return lambda: mv.solve(stepper, x0, t1=steps * _DT, steps=steps).final.numpy(force=True)


def _loop(x0, steps: int, bridge: bool) -> Callable[[], np.ndarray]:
    import torch

    def run():
        x = x0
        for _ in range(steps):
            y = x + _DT + _NOISE * _DT**0.5 * torch.randn_like(x)
            fired = y >= 1
            if bridge:
                fired |= torch.rand_like(x) < torch.exp(-2 / (_NOISE**2 * _DT) * (1 - x) * (1 - y))
            while fired.any():
                y = torch.where(fired, y - 1, y) + _KICK * fired.sum() / len(y)
                fired = y >= 1
            x = y
        return x.numpy(force=True)

    return run


def _race(
    size: int, steps: int, dtype: str, bridge: bool, device: str, repeats: int
) -> tuple[float, float]:
    import torch

    x0 = torch.linspace(0.5, 0.99, size, dtype=getattr(torch, dtype), device=device).unsqueeze(-1)
    calls = [build(x0, steps, bridge) for build in (_torchmv, _loop)]
    (ours, found), (theirs, expected) = everyday.in_turn(calls, repeats)
    require_same_law(found, expected)
    return ours, theirs


def neurons(bench: Bench) -> Iterator[Row]:
    size, steps, settings = bench.size(10**5, 500), bench.size(500, 16), bench.settings
    for dtype in ("float64", "float32"):
        for bridge in (True, False):
            seconds = bench.fresh(
                _race, size, steps, dtype, bridge, settings.device, settings.repeats
            )
            what = f"N = {count(size)}, {dtype}, `bridge={bridge}`: torchmv / PyTorch loop"
            yield time_ratio(what, *seconds, ("≤", 1))
