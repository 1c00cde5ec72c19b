"""The implementations that are timed. Each is a function from a `Problem` to a `Runner`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Peer:
    """An implementation, described without importing it.

    Attributes:
        builder: its module in this package, and its function.
        process: the name of its worker. Those that share a thread pool share a worker.
        gpu: whether it follows ``--device``; the others stay on the CPU.
        compiles: whether the first call with a new number of steps may compile.
        tolerance: how far it may be from torchmv, if it is another scheme.
    """

    title: str
    builder: str
    process: str
    gpu: bool = False
    compiles: bool = False
    tolerance: float | None = None

    @property
    def ours(self) -> bool:
        return self.process == "torchmv"


PEERS = {
    "torchmv": Peer("torchmv", "torchmv_solve.build", "torchmv", gpu=True, compiles=True),
    "command": Peer("the command", "torchmv_command.build", "torchmv", gpu=True),
    "c": Peer("fused C loop", "c_loop.build", "c"),
    "numba": Peer("Numba, one thread", "numba_loop.serial", "numba"),
    "numba2": Peer("Numba, two threads", "numba_loop.threaded", "numba"),
    "jax": Peer("JAX scan", "jax_scan.build", "jax", gpu=True, compiles=True),
    "diffrax": Peer("diffrax Euler", "diffrax_euler.build", "jax", gpu=True),
    "numpy": Peer("NumPy loop", "numpy_loop.build", "numpy"),
    # Two schemes of order 1 with areas of their own differ by about 1e-2 at 256 steps.
    "sdeint": Peer("sdeint", "sdeint_sri2.build", "numpy", tolerance=5e-2),
    "torch": Peer("PyTorch loop", "torch_loop.build", "torch", gpu=True),
    "inductor": Peer("PyTorch loop, compiled sums", "torch_loop.compiled", "torch", gpu=True),
    "torchsde": Peer("torchsde", "torchsde_sdeint.build", "torch", gpu=True),
    "keops": Peer("PyKeOps", "keops_loop.build", "keops", gpu=True),
    "tree": Peer("SciPy's cKDTree", "scipy_tree.build", "numpy"),
    "edges": Peer("gather and `index_add_`", "torch_structured.network", "torch", gpu=True),
    # Linear and quadratic splines give forces that differ in the second order of the spacing.
    "mesh": Peer("cloud-in-cell", "torch_structured.mesh", "torch", gpu=True, tolerance=1e-7),
    "fused": Peer("PyTorch's fused attention", "torch_structured.attention", "torch", gpu=True),
}
OTHERS = [name for name, peer in PEERS.items() if not peer.ours]
