"""The base class of the equations that users write."""

from torch import Tensor, nn

from torchmv.measure.empirical import EmpiricalMeasure


class McKeanVlasovSDE(nn.Module):
    """dX = drift(t, X, μ) dt + diffusion(t, X, μ) dW + common_diffusion(t, X, μ) dW⁰ (Itô).

    Subclass it and write `drift` and `diffusion`. They get the time ``t`` as a 0-dimensional
    float64 tensor, the particles ``x`` as ``(..., N, d)`` and their `EmpiricalMeasure` ``mu``.
    A coefficient treats each row of ``x`` on its own and sees other particles only through ``mu``.

    Define ``common_diffusion(t, x, mu)``, of shape ``(..., N, d, m0)``, for noise that all
    particles of a replica share.

    Attributes:
        noise: the shape of the diffusion. ``"diagonal"``: it broadcasts to ``x``, and each
            coordinate has its own Brownian motion. ``"general"``: it is ``(..., N, d, m)``, where
            the dimensions before ``d`` may be 1.
        commutative: declares ∇σᵏ σˡ = ∇σˡ σᵏ for all columns, so that Milstein's scheme needs no
            areas between a particle's own Brownian motions.
        constant_coordinates: the number k of last coordinates that never move, such as a label or
            a frequency. The coefficients get all d coordinates and return the first d − k.

    Example:
        >>> import torch, torchmv as mv
        >>> class Consensus(mv.McKeanVlasovSDE):
        ...     def drift(self, t, x, mu):
        ...         return mu.mean() - x
        ...     def diffusion(self, t, x, mu):
        ...         return 0.0
        >>> mv.solve(mv.Euler(Consensus()), torch.tensor([[0.0], [2.0]]), t1=0.5, steps=1).final.T
        tensor([[0.5000, 1.5000]])
    """

    noise: str = "diagonal"
    commutative: bool = False
    constant_coordinates: int = 0

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """b(t, x, μ), which broadcasts to ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(self, t, x, mu).")

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """σ(t, x, μ), in the shape that `noise` names."""
        raise NotImplementedError(f"{type(self).__name__} must define diffusion(self, t, x, mu).")
