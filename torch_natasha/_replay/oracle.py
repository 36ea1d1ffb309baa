"""The objective as algorithms see it: batches of their own, weight decay, and a tally of work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._base.checks import Range, one_of
from .._base.memory import Memory
from .._base.random import Generator, Seeds, derive
from .._base.vectors import Space, Vector, nonfinite
from .batches import Batch, Mean, Replayed
from .draws import Cursor, Draws
from .errors import NonFiniteError, ShardingError, users_code
from .evaluator import Counts, Evaluator, Products, Replay, Term
from .modules import Modules
from .objective import Objective, length_of
from .products import difference_step
from .scaling import Ceiling
from .wrappers import Lookout, is_distributed

HVP = one_of("auto", "autograd", "finite_difference")
OBJECTIVE = Range("a tn.Objective(batch_loss, batches)", lambda value: isinstance(value, Objective))

_RECENT = 200  # Batches, of which a tenth may be left out.
_BAD_RUN = 20
_BAD_RUN_SCALED = 64  # A GradScaler finds its scale by overflowing.


def check_kind(params: Sequence[Tensor], takes_complex: bool) -> None:
    for p in params:
        if (p.is_complex() and not takes_complex) or p.layout is not torch.strided:
            kind = "complex" if p.layout is torch.strided else "sparse"
            raise ValueError(
                f"{kind} parameters are not supported. Keep a real, dense parameter and build the "
                f"{kind} tensor from it in the forward pass (see torch.view_as_complex)."
            )


class Oracle:
    """Its records are in `memory`; everything else is found again after a copy or a load."""

    def __init__(self, memory: Memory, seed: int | None) -> None:
        self.objective: Objective | None = None
        self.decay: list[float] = []
        self.counts = memory.keep("counts", Counts())
        self._settings = memory.keep("products", Products())
        self._cursor = memory.keep("cursor", Cursor())
        seed = torch.initial_seed() % 2**63 if seed is None else seed
        self._seeds = memory.keep("random", Seeds(seed))
        self.random = Generator(self._seeds)
        self.ceiling = memory.keep("loss_scale", Ceiling())
        self._lookout: Lookout | None = None
        self.disconnect()

    def disconnect(self) -> None:
        self.too_many_skipped: tuple[int, int] | None = None  # Of how many batches.
        self._screened, self._skipped_before = 0, self.counts.skipped
        self._evaluator: Evaluator | None = None
        self._draws: Draws | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_evaluator": None, "_draws": None, "_lookout": None}

    def attach(self, objective: Objective | None, params: Sequence[Tensor]) -> None:
        self.objective = objective
        self.disconnect()
        if objective:
            objective.__ledger__.modules = Modules(params)

    def connect(self, params: Sequence[Tensor]) -> bool:
        """Find the devices and shards of `params`. True if they were not known."""
        known = self._evaluator
        same = known and list(map(id, known.params)) == list(map(id, params))
        if same and {p.device for p in params} == self.evaluator.devices:
            return False
        self._evaluator = Evaluator(params, self.counts, self._settings)
        self._agreed_among, self._draws = 0, None
        return True

    def look_out(self) -> None:
        """For an algorithm that draws noise, and has no replay in which to find its replicas."""
        self._lookout = Lookout() if is_distributed() else None

    def agree(self) -> None:
        """Call after a pass has shown the ranks, and before anything is drawn or decided."""
        ranks, params, seeds = self.evaluator.ranks, self.evaluator.params, self._seeds
        if self._lookout:
            ranks.adopt(lookout := self._lookout)
            self._lookout = None
            if not (lookout.saw(params) or ranks.sharded or seeds.drawn):
                seeds.seed = derive([p.flatten()[:8].tolist() for p in params])  # As any replica.
        ranks.check()
        if self._agreed_among == ranks.count:
            return
        lengths = ranks.gather(self.length or 0)
        if len(set(lengths)) > 1:
            raise ShardingError(
                f"The ranks' objectives have different numbers of batches ({lengths}), so a pass "
                "would hang. Split the data with DistributedSampler, which pads to equal lengths."
            )
        seeds.seed, self.random.shard = ranks.gather(seeds.seed)[0], ranks.shard
        self._agreed_among, self._draws = ranks.count, None

    @property
    def evaluator(self) -> Evaluator:
        assert self._evaluator is not None
        return self._evaluator

    def anywhere(self, flag: bool) -> bool:
        """Whether a flag is set on any of the ranks found so far."""
        return self._evaluator.ranks.any(flag) if self._evaluator else flag

    @property
    def space(self) -> Space:
        return self.evaluator.space

    @property
    def length(self) -> int | None:
        """The number of batches in the objective, if that is known."""
        return length_of(self.objective)

    @property
    def cost(self) -> int:
        """Work so far in batch gradients, with a Hessian-vector product counted as two."""
        return self.counts.cost

    @property
    def work(self) -> int:
        """The cost without the checks of products, so that those do not change an algorithm."""
        return self.counts.cost - self.counts.checks

    @property
    def differences(self) -> bool:
        """Whether products are finite differences."""
        return self._settings.hvp == "finite_difference"

    @property
    def hvp(self) -> str:
        """How Hessian-vector products are taken. "auto" gives way when double backprop fails."""
        return self._settings.hvp

    @hvp.setter
    def hvp(self, method: str) -> None:
        self._settings.hvp = method

    @property
    def precision(self) -> float:
        """The error of a Hessian-vector product, over the largest curvature."""
        return self.space.eps ** (2 / 3) if self.differences else 4 * self.space.eps

    @contextmanager
    def session(self) -> Iterator[None]:
        """Every evaluation happens inside one."""
        try:
            # Leaving inference mode also resets autograd's threading, so only if it is on.
            inferring = torch.is_inference_mode_enabled()
            with torch.inference_mode(False) if inferring else nullcontext(), torch.no_grad():
                yield
        finally:
            with torch.no_grad():
                self.evaluator.return_home()
            torch.clear_autocast_cache()

    # The optimizer's own batches

    @property
    def draws(self) -> Draws:
        assert self.objective is not None
        self.evaluator.leave_home()  # Loading a batch may use the global generators.
        if self._draws is None:
            rank = self.evaluator.ranks.rank
            self._draws = Draws(self.objective.batches, self._cursor, self._seeds.seed, rank)
        return self._draws

    def wrap(self, data: Any, seed: int) -> Batch:
        assert self.objective is not None
        ledger = self.objective.__ledger__
        size = ledger.size(data)
        sizes = self.evaluator.ranks.gather(size)
        weight = size * len(sizes) / sum(sizes)  # The ranks' gradients are averaged evenly.
        inputs = ledger.guard.save(self.evaluator.modules.inputs(data))
        term = Term(self.objective.batch_loss, (data,), seed, inputs, weight)
        return Replayed(self.evaluator, Replay([term], ledger.guard), sum(sizes))

    def draw(self) -> Batch:
        with users_code():
            drawn = self.draws.next()
        return self.wrap(*drawn)

    def discover(self, gradient: bool = True) -> None:
        """Find the modules behind the objective, with one pass."""
        self.agree()
        batch = self.wrap(*next(self.draws.whole_lap(0)))
        with self.evaluator.discovering():
            (batch.gradient if gradient else batch.loss)()
            reached = any(p.grad is not None for p in self.space.params)
        self.agree()
        if gradient and not self.anywhere(reached):
            raise ValueError(
                "No parameter gets a gradient from the objective. Pass the parameters of the model "
                "that batch_loss calls, and do not detach the loss or compute it under no_grad."
            )

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Batches drawn inside come again if it fails, so that a full pass misses none."""
        before = dict(vars(self._cursor))
        try:
            yield
        except BaseException:
            vars(self._cursor).update(before)
            raise

    def whole(self, variant: int = 0, finite_only: bool = False) -> Batch:
        """The whole objective, loaded anew each time. Variants differ in shuffle and noise."""
        lap = self._cursor.lap + variant
        return Mean(
            lambda: (self.wrap(*drawn) for drawn in self.draws.whole_lap(lap)),
            self.usable if finite_only else None,
        )

    def covers(self, count: int) -> bool:
        return self.length is not None and count >= self.length

    def widen(self, batch: Batch, count: int) -> Batch:
        """`batch` with others, `count` in all. A stream of closures offers only the one."""
        if not self.objective or count == 1:
            return batch
        if self.covers(count):
            return self.whole(finite_only=True)
        batches = [batch, *(self.draw() for _ in range(count - 1))]
        return Mean(lambda: batches, self.usable)

    def support(self, batch: Batch, direction: Vector, seen: Vector) -> Vector | None:
        """1 at the entries that get a gradient, 0 at the others; None if all do, or none.

        `seen` is a gradient or a product. Its zeros may be a saddle's and not the model's, so they
        are looked at again a short way along a random `direction`.
        """
        if not seen.has_zero():
            return None
        before = self.cost
        point = direction.clone().scale_(difference_step(direction)).add_(self.space.weights())
        support = batch.gradient(point).support(seen)
        self.counts.checks += self.cost - before
        return support if support.has_zero() and support.norm() > 0 else None

    # The objective with its weight decay

    def decayed(self, gradient: Vector, at: Vector | None = None) -> Vector:
        """Add the decay's gradient at a point, in place."""
        return gradient.add_each_(at or self.space.weights(), self.decay)

    def penalty(self, at: Vector | None = None) -> Tensor:
        if not any(self.decay):
            return self.space.scalar(0.0)
        point = at or self.space.weights()
        return self.decayed(self.space.zeros(), point).dot(point) / 2

    def value(self, batch: Batch, at: Vector | None = None) -> float:
        return float(batch.loss(at) + self.penalty(at))

    def curvature(self, batch: Batch, direction: Vector) -> Vector:
        return self.decayed(batch.product(direction), direction)

    # Batches that are not finite

    def screen(self, measure: Tensor) -> Tensor:
        """Count a batch by a norm or loss of its own. Returns the flag that masks it."""
        bad = nonfinite(measure)
        self._screened += 1
        self.counts.skipped = bad + self.counts.skipped
        self.counts.bad_run = bad * self.counts.bad_run + bad
        if self.evaluator.scaling:
            self.evaluator.scaling.note(bad)
        return bad

    def usable(self, measure: Tensor | float) -> bool:
        """`screen`, for the places that may synchronise with the GPU."""
        bad = bool(self.screen(self.space.scalar(measure)))
        self.refuse_bad_run()
        return not bad

    def refuse_bad_run(self) -> None:
        run = int(self.counts.bad_run)
        if run >= (_BAD_RUN_SCALED if self.evaluator.scaling else _BAD_RUN):
            self.counts.bad_run = 0
            raise NonFiniteError(
                f"{run} batches in a row gave a non-finite (NaN or infinite) result and were left "
                "out. Check the data and the loss; if training diverged, lower lr or set "
                "max_grad_norm."
            )
        skipped = int(self.counts.skipped - self._skipped_before)
        is_bad = skipped > max(self._screened, _RECENT) / 10 and not self.evaluator.scaling
        if is_bad:
            self.too_many_skipped = skipped, self._screened
        if is_bad or self._screened >= _RECENT:
            self._screened, self._skipped_before = 0, self.counts.skipped
