"""The base classes of the equations that users write."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchmv import arguments
from torchmv.errors import ShapeError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.values import broadcasts, shape_or_type


class McKeanVlasovSDE(nn.Module):
    """dX = drift(t, X, μ) dt + diffusion(t, X, μ) dW + common_diffusion(t, X, μ) dW⁰ (Itô).

    Subclass it and write `drift` and `diffusion`. They get the time ``t`` as a 0-dimensional
    float64 tensor, the particles ``x`` as ``(..., N, d)`` and their `EmpiricalMeasure` ``mu``.
    A coefficient treats each row of ``x`` on its own and sees other particles only through ``mu``.

    Define ``common_diffusion(t, x, mu)``, of shape ``(..., N, d, m0)``, for noise that all
    particles of a replica share. Define ``shared_drift(t, mu)`` for the rate at which the state of
    ``solve(..., shared=value)`` moves.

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
    # The optional methods. Recordings and checkpoints depend on all that this class declares.
    common_diffusion: Callable[..., Tensor]
    stiff_drift: Callable[..., Tensor]
    shared_drift: Callable[..., Tensor]

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """b(t, x, μ), which broadcasts to ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(self, t, x, mu).")

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """σ(t, x, μ), in the shape that `noise` names."""
        raise NotImplementedError(f"{type(self).__name__} must define diffusion(self, t, x, mu).")


class StratonovichSDE(McKeanVlasovSDE):
    """dX = drift dt + diffusion ∘ dW + common_diffusion ∘ dW⁰, in Stratonovich's sense.

    That sense holds for the whole particle system, so the measure's dependence on each noise
    counts. Every scheme adds Itô's correction to the drift, with derivatives from autograd.

    Example:
        >>> import torch, torchmv as mv
        >>> class Exponential(mv.StratonovichSDE):  # X = e^W
        ...     def drift(self, t, x, mu):
        ...         return 0.0
        ...     def diffusion(self, t, x, mu):
        ...         return x
        >>> x = torch.ones(1, 1)
        >>> mv.Milstein(Exponential())(0.0, x, mv.Increment(0.1, dW=0.5 * x))
        tensor([[1.6250]])
    """


class LimitedSDE(McKeanVlasovSDE):
    """A model that is right only within limits. Each method describes a breach, or gives None."""

    def start_fault(self, x0: Tensor) -> str | None:
        """What is wrong with the initial particles."""
        return None

    def grid_fault(self, times: Tensor) -> str | None:
        """What is wrong with steps between these ``times``, which are on the CPU."""
        return None

    def size_fault(self, particles: int, x0: Tensor) -> str | None:
        """What is wrong with this number of particles like ``x0``."""
        return None


class PeriodicSDE(McKeanVlasovSDE):
    """A model whose coefficients have periods, with which a domain must agree."""

    def periods(self) -> dict[int, float]:
        """The period of each periodic coordinate. By default the first is an angle.

        It is infinite where a wrap would tear apart particles that interact.
        """
        return {0: math.tau}

    def periodic_reach(self) -> dict[int, float]:
        """How far a cut-off reaches round the end of a period, in the coordinates that have one."""
        return {}


class TransportSDE(McKeanVlasovSDE):
    """A model whose particles hold positions, then their velocity or heading, then any constants.

    Walls and kernels learn from it which coordinates are positions. By default each position has
    one velocity.
    """

    def position_count(self, size: int) -> int:
        """How many of the ``size`` coordinates that move are positions."""
        return size // 2

    def mirrored_velocity(self, v: Tensor, mirrored: Tensor) -> Tensor:
        """The velocity or heading ``v`` after a reflection of the positions that are flagged."""
        return torch.where(mirrored, -v, v)


class KineticSDE(TransportSDE):
    """dq = v dt, dv = (force(t, x, μ) − friction v) dt + √(2 friction temperature) dW.

    A particle is x = (q, v), followed by any constants. Subclass it, write `force`, and set the
    two attributes. Every scheme runs it, and `BAOAB` is made for it.

    Attributes:
        friction, temperature: numbers, or tensors that broadcast to v. Neither is negative.

    Example:
        >>> import torch, torchmv as mv
        >>> class Spring(mv.KineticSDE):
        ...     friction, temperature = 0.5, 1.0
        ...     def force(self, t, x, mu):
        ...         return -x[..., :1]
        >>> x = torch.tensor([[1.0, 2.0]])
        >>> Spring().drift(0.0, x, mv.EmpiricalMeasure(x))
        tensor([[ 2., -2.]])
    """

    friction: float | Tensor
    temperature: float | Tensor

    def force(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """The force on a unit mass, which broadcasts to v."""
        raise NotImplementedError(f"{type(self).__name__} must define force(self, t, x, mu).")

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        v = phase_space(self, x)[1]
        force = like_velocities(self.force(t, x, mu), v)
        return torch.cat([v, force - thermostat(self, v)[0] * v], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        v = phase_space(self, x)[1]
        friction, temperature = thermostat(self, v)
        zeros = torch.zeros_like(v)
        return torch.cat([zeros, zeros + (2 * friction * temperature) ** 0.5], -1)


def phase_space(model: KineticSDE, x: Tensor) -> tuple[Tensor, Tensor]:
    """The positions and the velocities of the particles ``x``."""
    size, odd = divmod(x.shape[-1] - model.constant_coordinates, 2)
    if odd:
        raise ValueError(
            f"{type(model).__name__} needs particles (q, v) with as many velocities as positions, "
            f"but {2 * size + 1} coordinates move. Join them with torch.cat([q, v], -1)."
        )
    return x.narrow(-1, 0, size), x.narrow(-1, size, size)


def like_velocities(
    force: Tensor | float, v: Tensor, what: str = "force returned"
) -> Tensor | float:
    """The result of `KineticSDE.force`, checked against the velocities ``v``."""
    if not broadcasts(force, v.shape):
        raise ShapeError(
            f"{what} shape {shape_or_type(force)}, which does not broadcast to the velocities' "
            f"{tuple(v.shape)}. The positions are x[..., :{v.shape[-1]}]."
        )
    return force


def thermostat(model: KineticSDE, v: Tensor) -> tuple[Tensor | float, Tensor | float]:
    """The model's friction and temperature, for the velocities ``v``."""

    def value(name: str) -> Tensor | float:
        if not hasattr(model, name):
            raise TypeError(f"{type(model).__name__} must set the attribute {name}, even if to 0.")
        given = getattr(model, name)
        if not isinstance(given, Tensor):
            return arguments.finite(name, given, 0)
        return like_velocities(given.to(v), v, f"{name} has")

    return value("friction"), value("temperature")
