"""Directional derivatives by forward-mode autograd."""

import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmv.derivatives.forward_rules import forward_rules

# PyTorch keeps the levels of forward mode for the whole process, so threads must take turns.
_forward_mode = threading.RLock()


def products(
    f: Callable[..., Sequence[Tensor | None]], primals: Sequence[Tensor], tangents: Sequence[Tensor]
) -> list[Tensor | None]:
    """The derivatives of the outputs of ``f`` along the R directions ``tangents``, ``(R, ...)``.

    An output that does not depend on ``primals`` gives None.
    """
    if torch.is_inference_mode_enabled():  # Older versions of PyTorch drop tangents in this mode.
        with torch.inference_mode(False), torch.no_grad():
            return products(f, [x.clone() for x in primals], [x.clone() for x in tangents])
    present: list[bool] = []

    def outputs(*duals: Tensor) -> tuple[Tensor, ...]:
        with forward_rules():
            values = f(*duals)
        present[:] = [v is not None and unpack_dual(v).tangent is not None for v in values]
        kept = [v for v, varies in zip(values, present, strict=True) if varies and v is not None]
        return (*kept, duals[0])  # `jvp` refuses a function without outputs.

    def product(*directions: Tensor) -> tuple[Tensor, ...]:
        with _forward_mode:
            return torch.func.jvp(outputs, points, directions)[1]

    points = tuple(map(torch.ops.aten.contiguous, primals))
    tangents = tuple(map(torch.ops.aten.contiguous, tangents))
    try:
        if len(tangents[0]) == 1:
            single = product(*(tangent.squeeze(0) for tangent in tangents))
            results = iter([result.unsqueeze(0) for result in single])
        else:
            results = iter(torch.vmap(product)(*tangents))
    except RuntimeError as error:
        if not any(word in str(error) for word in ("forward AD", "forward mode", "setup_context")):
            raise
        raise NotImplementedError(
            "This scheme needs a forward-mode derivative of the coefficient, and there is none: "
            f"{str(error).splitlines()[0]} Write that operation with others (torchmv.distance for "
            "torch.cdist), give a custom autograd.Function setup_context, jvp and vmap rules, or "
            "use Euler, which needs no derivative."
        ) from error
    return [next(results) if varies else None for varies in present]
