"""The warning for a private API that this version of PyTorch lacks."""

import warnings

import torch


def warn_missing(name: str) -> None:
    warnings.warn(
        f"PyTorch {torch.__version__} lacks {name}, so some runs are slower. Their results are not "
        "affected. A newer torchmv may know this version of PyTorch.",
        RuntimeWarning,
        stacklevel=2,
    )
