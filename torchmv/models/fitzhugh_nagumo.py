"""A network of FitzHugh–Nagumo neurons, after Baladron, Fasoli, Faugeras and Touboul."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import Scalar
from torchmv.models.neuron_network import NeuronNetwork


class FitzHughNagumo(NeuronNetwork):
    """Neurons (..., N, 3) with potential V, recovery w and open synaptic fraction y.

        dV = (V − V³/3 − w + I − J (V − V_rev) E[y]) dt + σ_ext dW₁ − σ_J (V − V_rev) E[y] dW₂
        dw = c (V + a − b w) dt
        dy = (a_r S (1 − y) − a_d y) dt + √(a_r S (1 − y) + a_d y) χ(y) dW₃

    Here S = T_max / (1 + e^{−λ (V − V_T)}), and χ(y) = σ_gate exp(−0.5 / (1 − (2y − 1)²)) on (0, 1)
    and 0 elsewhere. I is `current`, J `coupling`, σ_J `sigma_coupling` and λ `steepness`.
    The cubic drift needs taming or another stable scheme. Tamed `Euler` shows strong order 1/2,
    and tamed `Milstein` order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.zeros(1, 3)  # Here dV/dt = I, dw/dt = c a and dy/dt = a_r S.
        >>> mv.models.FitzHughNagumo().drift(0.0, x, mv.EmpiricalMeasure(x))
        tensor([[0.4000, 0.0560, 0.4013]])
    """

    dim = 3

    def __init__(
        self,
        *,
        a: Scalar = 0.7,
        b: Scalar = 0.8,
        c: Scalar = 0.08,
        current: Scalar = 0.4,
        coupling: Scalar = 1.0,
        sigma_ext: Scalar = 0.2,
        sigma_coupling: Scalar = 0.2,
        sigma_gate: Scalar = 0.1,
        v_rev: Scalar = 1.0,
        a_r: Scalar = 1.0,
        a_d: Scalar = 1.0,
        t_max: Scalar = 1.0,
        steepness: Scalar = 0.2,
        v_t: Scalar = 2.0,
    ) -> None:
        super().__init__(locals())

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        v, w, y = self._coordinates(x)
        potential = v - v**3 / 3 - w + self._input(v, mu)
        recovery = self.c * (v + self.a - self.b * w)
        return torch.cat([potential, recovery, self._gate_drift(y, *self._synaptic_rates(v))], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        v, _, y = self._coordinates(x)
        return self._noise_matrix(x, mu, [self._gate_noise(y, *self._synaptic_rates(v))])
