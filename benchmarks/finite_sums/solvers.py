"""`minimize` and its rivals. Each moves a model until its gradient is small or its time is up."""

from __future__ import annotations

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torch_natasha as tn

from .problems import Batch, FiniteSum

_PAIRS = 30
_MOST_PASSES = 800  # For `minimize`, which has no limit in seconds.


class _Finished(BaseException):
    pass


@dataclass
class Trial:
    """One solver's run. `whole` are the batches on which a full gradient is fastest."""

    problem: FiniteSum
    model: nn.Module
    batches: list[Batch]
    whole: list[Batch]
    tol: float
    limit: float
    seed: int
    clock: Callable[[], float] = time.process_time
    passes: float | None = None

    def __post_init__(self) -> None:
        self._start = self.clock()

    @property
    def seconds(self) -> float:
        return self.clock() - self._start

    def evaluate(self) -> float:
        """A rival is done at the first point with a small gradient, in a line search too."""
        loss, grad_norm = self.problem.evaluate(self.model, self.whole)
        self.passes = (self.passes or 0) + 1
        if grad_norm <= self.tol or self.seconds >= self.limit:
            raise _Finished
        return loss

    def arrived(self) -> bool:
        """Checked off the clock."""
        before = self.clock()
        grad_norm = self.problem.evaluate(self.model, self.whole)[1]
        self._start += self.clock() - before
        return grad_norm <= self.tol


def minimize(trial: Trial) -> None:
    problem, model, count = trial.problem, trial.model, len(trial.batches)
    result = tn.minimize(
        problem.groups(model),
        tn.Objective(lambda batch: problem.loss(model, batch), trial.batches),
        grad_tol=trial.tol,
        curvature_tol=None,
        max_evaluations=_MOST_PASSES * count,
        seed=trial.seed,
        progress=False,
    )
    trial.passes = (result.gradient_evaluations + 2 * result.hvp_evaluations) / count


def scipy_lbfgs(trial: Trial) -> None:
    params = list(trial.model.parameters())

    def function(flat: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(params[0].new_tensor(flat), params)
        return trial.evaluate(), parameters_to_vector(p.grad for p in params).cpu().numpy()

    start = parameters_to_vector(params).detach().cpu().numpy()
    options = {"maxcor": _PAIRS, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    with suppress(_Finished):
        scipy.optimize.minimize(function, start, jac=True, method="L-BFGS-B", options=options)


def torch_lbfgs(trial: Trial) -> None:
    opt = torch.optim.LBFGS(
        trial.model.parameters(),
        max_iter=10**9,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=_PAIRS,
        line_search_fn="strong_wolfe",
    )
    with suppress(_Finished):
        opt.step(trial.evaluate)


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """scikit-learn's Newton solvers take no callback. Windows has no such timer, so no limit."""
    if not hasattr(signal, "setitimer"):
        yield
        return

    def ring(*_: object) -> None:
        raise _Finished

    before = signal.signal(signal.SIGPROF, ring)
    signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-3))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def scikit_learn(solver: str, trial: Trial) -> None:
    """Its tolerance is on the largest entry, so it goes on with tighter ones as needed."""
    problem, model = trial.problem, trial.model
    x, y = problem.x.cpu().numpy(), problem.y.cpu().numpy()
    fit = LogisticRegression(
        alpha=problem.decay * len(y), solver=solver, max_iter=10**6, warm_start=True
    )
    with suppress(_Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for tightening in range(8):
            with _alarm((trial.limit - trial.seconds) * torch.get_num_threads()):
                fit.set_params(tol=trial.tol / 4**tightening).fit(x, y)
            found: list[Tensor] = [torch.tensor(fit.coef_), torch.tensor(fit.intercept_)]
            model.load_state_dict(dict(zip(("weight", "bias"), found, strict=True)))
            if trial.arrived():
                return
