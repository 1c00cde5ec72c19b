"""Every use of a private PyTorch API, each with a fallback."""

from torchmv._torch.autograd import *
from torchmv._torch.compiler import *
from torchmv._torch.dispatch import *
from torchmv._torch.tensors import *
