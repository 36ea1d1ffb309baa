"""What only a GPU can check. On a CPU the same tests run without those checks, as a rehearsal."""

import warnings
from contextlib import contextmanager

import pytest
import torch

compiles = pytest.mark.filterwarnings("ignore")  # The compiler's advice differs by card.


def require_cuda(device):
    if device.type != "cuda":
        pytest.skip("needs CUDA")


@contextmanager
def no_synchronisation(device):
    if device.type != "cuda":
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")
