"""Every use of a private PyTorch API, each with a fallback."""

from torchmv._torch.autograd import (
    in_forward_mode,
    in_transform,
    leaves,
    local_gradients,
    nested_autograd,
    note_scripts,
    unoptimised_scripts,
    with_sources,
    without_saved_tensor_hooks,
)
from torchmv._torch.compiler import (
    inductor_options,
    is_from_compiler,
    is_intercepted,
    loop_buffer_pass,
    mark_dynamic,
    mutates,
    operator,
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
