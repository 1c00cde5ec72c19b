"""A network of Hodgkin–Huxley neurons with channel noise and chemical synapses."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import Scalar
from torchmv.models.neuron_network import NeuronNetwork


class HodgkinHuxley(NeuronNetwork):
    """Squid-axon neurons (..., N, 5) with state (V, n, m, h, y), in mV and ms, with C = 1 µF/cm².

        dV = (I − g_K n⁴ (V − E_K) − g_Na m³ h (V − E_Na) − g_L (V − E_L) − J (V − V_rev) E[y]) dt
             + σ_ext dW₁ − σ_J (V − V_rev) E[y] dW₂
        dg = (α_g (1 − g) − β_g g) dt + √(α_g (1 − g) + β_g g) χ(g) dW_g    for g = n, m, h, y

        α_n = 0.01 (V + 55) / (1 − e^{−(V + 55)/10})    β_n = 0.125 e^{−(V + 65)/80}
        α_m = 0.1 (V + 40) / (1 − e^{−(V + 40)/10})     β_m = 4 e^{−(V + 65)/18}
        α_h = 0.07 e^{−(V + 65)/20}                     β_h = 1 / (1 + e^{−(V + 35)/10})
        α_y = a_r T_max / (1 + e^{−λ (V − V_T)})        β_y = a_d

    χ and the names of the parameters are those of `FitzHughNagumo`. Use `Euler` (strong order 1/2)
    or `Milstein` (order 1) with steps of at most 0.02 ms, and keep the gates in a `Box`. Do not
    tame: it flattens a spike, whose drift is hundreds of mV/ms. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> model, x = mv.models.HodgkinHuxley(), torch.tensor([[-65, 0.318, 0.053, 0.596, 0]])
        >>> round(model.drift(0.0, x, mv.EmpiricalMeasure(x))[0, 0].item())  # At rest, dV/dt = I.
        10
    """

    dim = 5

    def __init__(
        self,
        *,
        g_na: Scalar = 120.0,
        g_k: Scalar = 36.0,
        g_leak: Scalar = 0.3,
        e_na: Scalar = 50.0,
        e_k: Scalar = -77.0,
        e_leak: Scalar = -54.4,
        current: Scalar = 10.0,
        coupling: Scalar = 0.1,
        sigma_ext: Scalar = 1.0,
        sigma_coupling: Scalar = 0.02,
        sigma_gate: Scalar = 0.1,
        v_rev: Scalar = 0.0,
        a_r: Scalar = 1.1,
        a_d: Scalar = 0.19,
        t_max: Scalar = 1.0,
        steepness: Scalar = 0.2,
        v_t: Scalar = 2.0,
    ) -> None:
        super().__init__(locals())

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        v, n, m, h, _ = self._coordinates(x)
        ionic = (
            self.g_k * n.square().square() * (v - self.e_k)
            + self.g_na * m**3 * h * (v - self.e_na)
            + self.g_leak * (v - self.e_leak)
        )
        gates = [self._gate_drift(*gate) for gate in self._gates(x)]
        return torch.cat([self._input(v, mu) - ionic, *gates], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self._noise_matrix(x, mu, [self._gate_noise(*gate) for gate in self._gates(x)])

    def _gates(self, x: Tensor) -> list[tuple[Tensor, Scalar, Scalar]]:
        """Return n, m, h and y, each with its opening and closing rate."""
        v, n, m, h, y = self._coordinates(x)
        return [
            (n, 0.1 * _ramp((v + 55) / 10), 0.125 * (-(v + 65) / 80).exp()),
            (m, _ramp((v + 40) / 10), 4 * (-(v + 65) / 18).exp()),
            (h, 0.07 * (-(v + 65) / 20).exp(), torch.sigmoid((v + 35) / 10)),
            (y, *self._synaptic_rates(v)),
        ]


def _ramp(u: Tensor) -> Tensor:
    """Return u / (1 − e^{−u}), by its series near the removable singularity at 0."""
    near = u.abs() < 0.05
    far = torch.where(near, 1, u)
    s = u.square()
    series = 1 + u / 2 + s / 12 * (1 - s / 60 * (1 - s / 42))
    return torch.where(near, series, far / (1 - (-far).exp()))
