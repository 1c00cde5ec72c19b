"""Phase oscillators that are coupled along the edges of a graph."""

import torch
from torch import Tensor

from torchmv import memory
from torchmv.arguments import finite, integer
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.network import Network
from torchmv.model import PeriodicSDE
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.noise.generator import derive_seed

# Building a graph takes about so many bytes for each directed edge.
_BYTES_PER_EDGE = 64


class KuramotoNetwork(ReadyMadeModel, PeriodicSDE):
    """dθᵢ = K Σⱼ Aᵢⱼ sin(θⱼ − θᵢ) dt + √(2D) dWᵢ for phases (..., N, 1).

    A is `weights`, an (N, N) matrix as for `Network`, which is used as given. K is `coupling` and D
    `diffusivity`. With Aᵢⱼ = 1/N this is `Kuramoto`, whose `order_parameter` applies here too. The
    graph fixes N, so a run cannot be sharded, and no study can vary N. `Euler` has strong order 1.
    A step costs as much as the graph has edges.

    Example:
        >>> import torch, torchmv as mv
        >>> ring = mv.models.KuramotoNetwork.small_world(4, degree=2, rewiring=0)
        >>> x = torch.tensor([[torch.pi / 2], [0.0], [0.0], [0.0]])
        >>> mv.models.KuramotoNetwork(ring).drift(0.0, x, mv.EmpiricalMeasure(x)).flatten()
        tensor([-4.,  2.,  0.,  2.])
    """

    dim = 1
    shardable = False
    _bounds = {"diffusivity": (0,)}

    def __init__(self, weights: Tensor, coupling: Scalar = 4.0, diffusivity: Scalar = 0.5) -> None:
        super().__init__(coupling=coupling, diffusivity=diffusivity)
        self.weights = Network(_sine, weights).weights

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        return self.coupling * mu.interact(Network(_sine, self.weights), x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (2 * self.diffusivity) ** 0.5 * torch.ones_like(x)

    @staticmethod
    def small_world(nodes: int, degree: int = 10, rewiring: float = 0.2, seed: int = 0) -> Tensor:
        """Return the sparse, symmetric float64 weights of a ring with random shortcuts.

        Each node is first joined to the `degree` nearest ones. With probability `rewiring`, the
        far end of each edge then moves to a random other node, and edges that coincide are merged.
        All edges have the same weight, such that the rows sum to 1 on average.
        """
        nodes, degree = integer("nodes", nodes, 2), integer("degree", degree, 2)
        rewiring = finite("rewiring", rewiring, 0, 1)
        if degree % 2:
            raise ValueError(f"degree must be even, with half of it on each side; got {degree}.")
        reach = min(degree, nodes) // 2
        size, advice = 2 * reach * nodes * _BYTES_PER_EDGE, "Use fewer nodes or a lower degree."
        memory.require(size, f"a graph of {nodes} nodes with degree {degree}", advice, "cpu")
        generator = torch.Generator().manual_seed(derive_seed(seed, "graph"))
        with torch.device("cpu"):
            near = torch.arange(nodes).repeat_interleave(reach)
            moved = torch.rand(near.shape, generator=generator, dtype=torch.float64) < rewiring
            anywhere = torch.randint(1, nodes, near.shape, generator=generator)
            far = (near + anywhere.where(moved, torch.arange(1, reach + 1).repeat(nodes))) % nodes
            places = torch.cat([near * nodes + far, far * nodes + near]).unique()
            edges = torch.stack([places // nodes, places % nodes])
            values = torch.full(places.shape, nodes / len(places), dtype=torch.float64)
            graph = torch.sparse_coo_tensor(edges, values, (nodes, nodes), check_invariants=True)
        return graph.coalesce()


def _sine(x: Tensor, y: Tensor) -> Tensor:
    return (y - x).sin()
