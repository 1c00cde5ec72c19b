"""What the neuron networks share: chemical synapses and noisy gates."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar, root


class NeuronNetwork(ReadyMadeModel):
    """Neurons whose state begins with the potential V and ends with the open synaptic fraction y.

    `FitzHughNagumo` gives the equations of the synapses and of a gate.
    """

    noise = "general"
    _bounds = dict.fromkeys(("a_r", "a_d", "t_max", "g_na", "g_k", "g_leak"), (0,))

    def __init__(self, arguments: dict[str, Scalar]) -> None:
        super().__init__(**{name: arguments[name] for name in self.argument_names})

    def _input(self, v: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.current + self.coupling * self._synaptic_drive(v, mu)

    def _synaptic_drive(self, v: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (self.v_rev - v) * mu.expect(lambda x: x[..., -1:])

    def _synaptic_rates(self, v: Tensor) -> tuple[Tensor, Scalar]:
        return self.a_r * self.t_max * torch.sigmoid(self.steepness * (v - self.v_t)), self.a_d

    @staticmethod
    def _gate_drift(gate: Tensor, opening: Scalar, closing: Scalar) -> Tensor:
        return opening * (1 - gate) - closing * gate

    def _gate_noise(self, gate: Tensor, opening: Scalar, closing: Scalar) -> Tensor:
        bump = 4 * gate * (1 - gate)
        # Near the ends χ is under 1e-217. Cutting it off there keeps 0 · inf out of its derivative.
        edge = bump < 1e-3
        chi = torch.where(edge, 0, (-0.5 / torch.where(edge, 1, bump)).exp())
        return self.sigma_gate * chi * root(opening * (1 - gate) + closing * gate)

    def _noise_matrix(self, x: Tensor, mu: EmpiricalMeasure, gates: list[Tensor]) -> Tensor:
        """Return σ, (..., N, d, 2 + g). W₁ and W₂ drive V, and each of g gates has its own W."""
        v = x[..., :1]
        zero = torch.zeros_like(v)
        rows = [[zero] * (2 + len(gates)) for _ in range(x.shape[-1])]
        rows[0][:2] = self.sigma_ext + zero, self.sigma_coupling * self._synaptic_drive(v, mu)
        for k, noise in enumerate(gates, start=-len(gates)):
            rows[k][k] = noise
        return torch.stack([torch.cat(row, -1) for row in rows], -2)
