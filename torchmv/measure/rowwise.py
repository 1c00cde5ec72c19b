"""Whether a kernel gives the same values on a tile of the points as on all of them.

It does not if it captures a tensor with a row for each point, such as a coupling matrix, if it
masks the diagonal by position, or if it takes a statistic of all its pairs.
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.measure.values import Kernel, at_pairs
from torchmv.snapshot import STEP, Snapshot

#: How many of the points a trial takes.
TRIAL_ROWS = 4
_REDUCTIONS = {"sum", "mean", "std", "var", "max", "min", "amax", "amin", "median", "quantile"}
_REDUCTIONS |= {"norm", "linalg_norm", "linalg_vector_norm", "logsumexp", "kthvalue", "prod"}
_POSITIONAL = {"eye", "arange", "diagonal", "fill_diagonal_", "triu", "triu_", "tril", "tril_"}
_POSITIONAL |= {"diag", "diag_embed", "diagonal_scatter"}


@dataclass(frozen=True)
class Trial:
    """What a kernel did on a few points.

    Attributes:
        rowwise: whether the values at a point were independent of the other points.
        replay: whether its values may need a gradient, and evaluating it again for that is safe,
            because it changed no state and drew no random number.
        error: what it raised, if anything.
    """

    rowwise: bool
    replay: bool = False
    error: Exception | None = None


def try_on_rows(kernel: Kernel, x: Tensor, y: Tensor) -> Trial:
    """Evaluate ``kernel`` on four points together, and two by two in other positions."""
    middle = x.shape[-2] // 2
    # Rows 0 and 1 swap places, so that a mask of the diagonal misses their pairs with themselves.
    points = torch.cat([x.narrow(-2, 0, 2), x.narrow(-2, middle, 2)], -2).unsqueeze(-2)
    atoms = y.unsqueeze(-3)
    axis = max(points.ndim, atoms.ndim) - 3

    def values(rows: Tensor) -> Tensor:
        found = at_pairs(kernel(rows, atoms), rows, atoms)
        return found.expand(*found.shape[:axis], rows.shape[-3], *found.shape[axis + 1 :])

    before, pure = Snapshot(kernel, most=STEP), False
    try:
        with _torch.without_autocast_cache():
            first, second = points.flip(-3).split(2, -3)
            with _Reductions() as of_four:
                together = values(points)
            with _Reductions() as of_two:
                apart = values(first)
            apart = torch.cat([apart, values(second)], axis)
            pure = before.changed() is None
            rowwise = _agree(together, apart.flip(axis))
            if not (rowwise or _agree(together, values(points))):
                # The values of a random kernel cannot be compared, so its operations must tell.
                rowwise = of_four.positional == of_two.positional
            rowwise = rowwise and not of_four.merge_points(of_two)
            tracked = together.requires_grad or _torch.is_transformed(together)
            return Trial(rowwise, pure and tracked)
    except Exception as error:
        return Trial(False, error=error)
    finally:
        if not pure:
            before.restore()


class _Reductions(TorchFunctionMode):
    """Lists the shapes around each reduction, since a statistic may have no effect in a trial.

    Attributes:
        positional: the shapes of the results that depend on positions, as an identity matrix does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shapes: list[tuple[torch.Size, torch.Size]] = []
        self.positional: list[torch.Size] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in _REDUCTIONS and args and isinstance(args[0], Tensor):
            first = result[0] if isinstance(result, tuple) else result
            self.shapes.append((args[0].shape, first.shape))
        if getattr(func, "__name__", "") in _POSITIONAL:
            self.positional.append(result.shape)
        return result

    def merge_points(self, fewer: Self) -> bool:
        """Whether a reduction ran over the points: ``fewer`` changed its input, not its output."""
        pairs = zip(self.shapes, fewer.shapes, strict=False)
        return any(ours[0] != theirs[0] and ours[1] == theirs[1] for ours, theirs in pairs)


def _agree(a: Tensor, b: Tensor) -> bool:
    """Whether two results are equal up to the rounding of differently shaped operations."""
    if a.shape != b.shape:
        return False
    if not _torch.has_values(a) or a.numel() == 0:
        return True
    a, b = a.detach(), b.detach()
    mixed = torch.is_autocast_enabled(a.device.type)
    tolerance = torch.finfo(torch.bfloat16 if mixed else a.dtype).eps ** 0.5
    # A maximum in place of this mean would look to Milstein's scheme like an order statistic.
    sizes = a.abs().nan_to_num(0, 0)
    slack = tolerance * (sizes + sizes.square().mean().sqrt())
    apart = ((a - b).abs() > slack) | (a.isnan() != b.isnan())
    return not _torch.any_set(apart)
