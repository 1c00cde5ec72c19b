"""Checks of the sizes that a study compares."""

from collections.abc import Iterable

from torchmv.arguments import integer


def increasing_sizes(name: str, values: Iterable[int], *, even: bool = False) -> tuple[int, ...]:
    """Check that there are two or more different positive integers, and sort them."""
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
    """Check and sort numbers of steps, whose grids must all lie on the finest one."""
    steps = increasing_sizes("steps", values, even=even)
    if any(steps[-1] % count for count in steps):
        raise ValueError(f"steps must all divide the largest to share one path, got {list(steps)}")
    return steps
