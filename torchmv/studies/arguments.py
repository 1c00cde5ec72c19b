"""Checks on the arguments that the studies share. Each message starts with the argument's name."""

from collections.abc import Iterable, Sequence

from torchmv.arguments import integer, positive


def norm_exponent(p: object) -> float:
    exponent = positive("p", p)
    if exponent < 1:
        raise ValueError(f"p must be at least 1, got {p}")
    return exponent


def increasing_sizes(name: str, values: Iterable[int], *, even: bool = False) -> tuple[int, ...]:
    """Two or more different positive integers, sorted."""
    expected = f"{name} must list two or more different sizes, such as (16, 32, 64)"
    if not isinstance(values, Iterable):
        raise TypeError(f"{expected}, got {values!r}")
    sizes = sorted(integer(f"{name}[{k}]", value) for k, value in enumerate(values))
    if len(sizes) < 2 or len(set(sizes)) < len(sizes):
        raise ValueError(f"{expected}, got {sizes}")
    if even and any(size % 2 for size in sizes):
        raise ValueError(f"{name} must all be even, because each is halved, got {sizes}")
    return tuple(sizes)


def nested_steps(values: Iterable[int], *, even: bool = False) -> tuple[int, ...]:
    """Step counts whose grids all lie on the finest one."""
    steps = increasing_sizes("steps", values, even=even)
    if any(steps[-1] % count for count in steps):
        raise ValueError(f"steps must all divide the largest to share one path, got {list(steps)}")
    return steps


def halvings(name: str, largest: int, levels: int, *, even: bool = False) -> Sequence[int]:
    """`levels` sizes that double up to `largest`: the command's way to give a range."""
    unit = 2 ** (levels - 1 + even)
    if largest % unit:
        raise ValueError(
            f"{name} must be a multiple of {unit} for experiment.levels={levels}, got {largest}; "
            f"use {name}={-(-largest // unit) * unit} or fewer levels"
        )
    return [largest >> k for k in reversed(range(levels))]
