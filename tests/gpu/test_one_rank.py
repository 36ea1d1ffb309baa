"""DDP and FSDP2 with one rank, which is on NCCL where there is a GPU."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torch_natasha as tn

from ..rig import Rig, smooth

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Double backprop is not")]
WRAPPERS = {
    "ddp": lambda model, device: DistributedDataParallel(model.to(device)),
    "fsdp": lambda model, device: fully_shard(model, mesh=init_device_mesh(device.type, (1,))),
}


@pytest.fixture(autouse=True)
def _process_group(device, tmp_path, monkeypatch):
    for library in ("GLOO", "NCCL"):
        monkeypatch.setenv(f"{library}_SOCKET_IFNAME", "lo")
    if device.type == "cuda":
        torch.cuda.set_device(0)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", ["NatashaW", "NatashaK", "Natasha2"])
def test_a_wrapper_does_not_change_the_run(device, name, wrapper):
    def run(model):
        rig = Rig("Natasha2", "plain", device, model=model, dtype=torch.float64)
        if name != "Natasha2":
            rig.opt = getattr(tn, name)(rig.model.parameters(), lr=0.02, precondition=True)
        params = rig.run(4).model.parameters()
        return [(p.full_tensor() if hasattr(p, "full_tensor") else p).detach() for p in params]

    wrapped = run(lambda: WRAPPERS[wrapper](smooth().double(), device))
    torch.testing.assert_close(wrapped, run(smooth), rtol=0, atol=1e-5)
