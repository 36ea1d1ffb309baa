"""The way to every suite: python -m benchmarks SUITE --help"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

SUITES = {
    "demo": "NatashaW, Natasha2, SGD and Adam on MNIST, in a minute",
    "train": "MNIST, CIFAR-10, a language model and fine-tuning, at real lengths",
    "networks": "Short runs on many tasks, against SGD, AdamW, Muon and SOAP",
    "zoo": "NatashaW against AdamW on 20 architectures that we did not write",
    "scaling": "The time, kernels, memory and traffic of a step, up to GPT-2's size",
    "gpu": "Tests, costs and races on a GPU, offline and in ten minutes each",
    "finite_sums": "minimize against L-BFGS, in seconds to a small gradient",
    "saddles": "Gradients needed from at or near a saddle",
    "theorem": "Gradients against the tolerance, beside the papers' exponents",
    "rates": "The range of rates at which Natasha2 and SGD train well",
    "overhead": "The time of a variance-reduced gradient, over SGD's",
    "eigen": "min_eigenpair against ARPACK",
    "report": "The tables and plots in the docs, from the committed results",
}


def main(argv: Sequence[str]) -> None:
    if argv and argv[0] in SUITES:
        is_folder = Path(__file__).with_name(argv[0]).is_dir()
        module = f"{argv[0]}.__main__" if is_folder else argv[0]
        importlib.import_module(f"benchmarks.{module}").main(argv[1:])
        return
    print("usage: python -m benchmarks SUITE [options]    (SUITE --help lists them)\n")
    print("\n".join(f"  {name:<12} {text}" for name, text in SUITES.items()))
    if argv and argv[0] not in ("-h", "--help"):
        sys.exit(f"\nerror: there is no suite {argv[0]!r}")


if __name__ == "__main__":
    main(sys.argv[1:])
