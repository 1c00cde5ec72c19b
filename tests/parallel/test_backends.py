"""Which back end a group has, and what an error of a collective means."""

import pytest
import torch
import torch.distributed as dist

from torchmv.parallel.processes import Processes, ProcessLost


@pytest.fixture
def group(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if torch.backends.mps.is_built() else "lo")
    dist.init_process_group(store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


@pytest.mark.parametrize(
    ("config", "device"),
    [("cuda:nccl", "cuda:3"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo", "cpu")],
)
def test_messages_live_where_the_group_can_send_them(config, device, group, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(Processes, "exchange", lambda self, value: [value])
    assert Processes(group).device == torch.device(device)


def test_only_a_broken_connection_is_reported_as_lost_contact(group):
    processes = Processes(group)
    assert processes.reduce_counts(3) == [3]
    with pytest.raises(RuntimeError, match="(?i)scalar type|support") as raised:
        processes.reduce(torch.ones(2, dtype=torch.uint16))
    assert not isinstance(raised.value, ProcessLost)

    def cut_off(values, **options):
        raise RuntimeError("Connection closed by peer")

    with pytest.raises(ProcessLost):
        processes.call(cut_off, torch.ones(2))
