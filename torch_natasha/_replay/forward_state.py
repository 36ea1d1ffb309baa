"""Everything besides the weights and the batch that decides what a forward pass computes."""

import random

import numpy as np
import torch

from .._base.random import accelerators
from .modules import Modules


class ForwardState:
    """The global generators, and the modules' state that may reach the output, as they are now."""

    def __init__(self, modules: Modules) -> None:
        self._torch = torch.get_rng_state()
        self._numpy = np.random.get_state(legacy=False)  # noqa: NPY002
        self._python = random.getstate()
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in accelerators(modules.params)
        }
        self.state = modules.live()
        # cuDNN keeps the state of a recurrent layer's dropout to itself, and seeds it from the
        # generator only when that has been set. So the first pass starts as a replay will.
        self._set_torch()

    def _set_torch(self) -> None:
        torch.set_rng_state(self._torch)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def restore(self, detached: bool = False) -> None:
        self._set_torch()
        np.random.set_state(self._numpy)  # noqa: NPY002
        random.setstate(self._python)
        self.state.restore(detached)
