"""Two pretend devices, "sim:0" and "sim:1", with real values. Importing this changes the process.

They keep CUDA's rules: no operation mixes devices (but for 0-dim host tensors), each device has a
generator of its own, and the fused kernels check their lists. Every read by the host is counted.
"""

import collections

import torch
import torch._dynamo  # It reads `torch.Generator` on import, before that is replaced.
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from torch_natasha._base import vectors as _vectors

HostGenerator = torch.Generator
COUNTS = collections.Counter()
_STATES = collections.defaultdict(lambda: HostGenerator().manual_seed(7).get_state())
_GENERATORS = {}
_READS = ("_local_scalar_dense", "equal", "nonzero")


class Backend(backend_registration._DummyBackendModule):
    def manual_seed_all(self, seed):
        _STATES[0] = _STATES[1] = HostGenerator().manual_seed(seed + 1).get_state()

    def get_rng_state(self, device="sim"):
        return _STATES[torch.device(device).index or 0].clone()

    def set_rng_state(self, state, device="sim"):
        _STATES[torch.device(device).index or 0] = state.clone()

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device_count(self):
        return 2


class Generators(type):
    def __instancecheck__(cls, value):
        return isinstance(value, HostGenerator)

    def __call__(cls, device="cpu"):
        generator = HostGenerator()
        if torch.device(device).type == "sim":
            _GENERATORS[generator._cdata] = generator
        return generator

    def __or__(cls, other):
        return HostGenerator | other

    __ror__ = __or__


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values, device):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, *layout, dtype=values.dtype, device=device
        )
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    @property
    def data(self):
        return Simulated(self.held, self.device)

    @data.setter
    def data(self, other):
        raise AssertionError("A CUDA graph would go on reading the old memory")

    def tolist(self):
        COUNTS["reads"] += 1
        return self.held.tolist()

    def __repr__(self):
        return f"Simulated({self.held}, {self.device})"

    def __deepcopy__(self, memo):
        return Simulated(self.held.clone(), self.device).requires_grad_(self.requires_grad)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)  # As with map_location="cpu".


def _refuse_mixing(func, tensors):
    devices = {t.device for t in tensors if isinstance(t, Simulated) or t.dim() > 0}
    if len(devices | ({tensors[0].device} if func._schema.is_mutable else set())) > 1:
        found = sorted({str(t.device) for t in tensors})
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {found}")


def _check(func, name, args, kwargs, tensors):
    lists = [a for a in args if isinstance(a, list) and a and isinstance(a[0], torch.Tensor)]
    if name == "_foreach_copy_":
        assert all(len({t.dtype for t in column}) == 1 for column in lists), "older CUDA corrupts"
    elif name.startswith("_fused_"):
        assert len({(t.dtype, t.device) for column in lists[:3] for t in column}) == 1
        for row in zip(*lists[:3], strict=True):
            strides = {
                tuple(s for s, n in zip(t.stride(), t.shape, strict=True) if n > 1) for t in row
            }
            assert len(strides) == 1
        if (flag := kwargs.get("found_inf")) is not None:
            assert (flag.dtype, flag.device) == (torch.float32, args[0][0].device)
            assert float(flag.held) in (0, 1)
    elif name.startswith("_foreach_"):
        for row in zip(*lists, strict=True):
            _refuse_mixing(func, [*row, *(a for a in args if isinstance(a, torch.Tensor))])
    elif tensors and "device" not in kwargs and not name.startswith(("copy_", "index")):
        _refuse_mixing(func, tensors)
    if (generator := kwargs.get("generator")) is not None and generator._cdata not in _GENERATORS:
        raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")


def _mapped(change, value):
    """Torch's own tree functions would take most of the time."""
    if isinstance(value, (list, tuple)):
        items = [_mapped(change, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return change(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    tensors = []

    def unwrap(tensor):
        tensors.append(tensor)
        return tensor.held if isinstance(tensor, Simulated) else tensor

    values, options = _mapped(unwrap, args), {k: _mapped(unwrap, v) for k, v in kwargs.items()}
    ours, asked = [t for t in tensors if isinstance(t, Simulated)], kwargs.get("device")
    if not ours and (asked is None or asked.type != "sim"):
        return func(*args, **kwargs)
    name, device = func._schema.name.removeprefix("aten::"), asked or ours[0].device
    to_host = device.type == "cpu" or (name == "copy_" and not isinstance(args[0], Simulated))
    COUNTS["reads"] += name in _READS or to_host
    _check(func, name, args, kwargs, tensors)

    device = device if device.type == "cpu" else torch.device("sim", device.index or 0)
    options |= {"device": torch.device("cpu")} if asked else {}
    if torch.Tag.nondeterministic_seeded in func.tags and kwargs.get("generator") is None:
        host = torch.get_rng_state()
        torch.set_rng_state(_STATES[device.index])
        result = func(*values, **options)
        _STATES[device.index] = torch.get_rng_state()
        torch.set_rng_state(host)
    else:
        result = func(*values, **options)

    if device.type == "cpu" or result is None:
        return result
    if func._schema.is_mutable and name.endswith("_"):
        return args[0]
    if "out" in kwargs:
        return kwargs["out"]
    if name.startswith("_foreach_"):
        return [Simulated(part, t.device) for part, t in zip(result, args[0], strict=True)]
    return _mapped(lambda t: Simulated(t, device), result)


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


backend_registration._setup_privateuseone_for_python_backend("sim", Backend())
torch._C._set_only_lift_cpu_tensors(True)
torch.__future__.set_swap_module_params_on_conversion(True)
torch.autograd.set_multithreading_enabled(False)
torch.Generator = Generators("Generator", (), {})
Factories().__enter__()
_vectors._FUSED_DEVICES += ("sim",)  # Take the branch that CUDA takes.
