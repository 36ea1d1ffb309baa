"""Gloo ranks on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import torch


def launch(module, count, folder):
    """Each rank runs `module RANK FOLDER`, and leaves its results there as RANK.pt."""
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(rank), folder],
            cwd=Path(__file__).parents[1],
            env=os.environ | loopback,
        )
        for rank in range(count)
    ]
    try:
        assert [rank.wait(1200) for rank in ranks] == [0] * count
    finally:
        for rank in ranks:
            rank.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(count)]
