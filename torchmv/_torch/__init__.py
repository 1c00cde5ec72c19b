"""Every use of a private PyTorch API, each with a fallback."""

from torchmv._torch.autograd import (
    in_forward_mode,
    local_gradients,
    nested_autograd,
    note_scripts,
    unoptimised_scripts,
    with_sources,
)
from torchmv._torch.compiler import (
    inductor_options,
    is_from_compiler,
    loop_buffer_pass,
    mark_dynamic,
    mutates,
    size_arguments,
    store_operation,
    trace,
    watch_operations,
)
from torchmv._torch.tensors import (
    any_set,
    has_values,
    is_ordinary,
    is_transformed,
    needs_gradient,
    plain_tensors,
    unwrapped,
    version,
    without_autocast_cache,
)

__all__ = [
    "any_set",
    "has_values",
    "in_forward_mode",
    "inductor_options",
    "is_from_compiler",
    "is_ordinary",
    "is_transformed",
    "local_gradients",
    "loop_buffer_pass",
    "mark_dynamic",
    "mutates",
    "needs_gradient",
    "nested_autograd",
    "note_scripts",
    "plain_tensors",
    "size_arguments",
    "store_operation",
    "trace",
    "unoptimised_scripts",
    "unwrapped",
    "version",
    "watch_operations",
    "with_sources",
    "without_autocast_cache",
]
