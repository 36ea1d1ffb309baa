"""NatashaW with a part of its rule taken out, and NatashaW that takes over from AdamW."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

import torch_natasha as tn
from torch_natasha._matrix.shapes import Reading, reading

PARTS = {
    "divisor": "1: M for M / D",
    "bound": "2: s = 0.1",
    "size": "4: a fixed size",
    "floor": "No 5",
    "guard": "No 6",
}


class Ablated(torch.optim.Optimizer):
    """The rule of docs/rule.md, one weight at a time, `without` one of the `PARTS`."""

    def __init__(self, params: Any, without: str | None = None, **defaults: Any) -> None:
        super().__init__(params, defaults)
        self._without = without

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for p in [p for p in group["params"] if p.grad is not None]:
                update = self._update(p, *group["betas"])
                p.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])

    def _update(self, p: Tensor, beta1: float, beta2: float) -> Tensor:
        if not (slot := self.state[p]):
            slot.update(step=0, momentum=torch.zeros_like(p), squares=torch.zeros_like(p))
        slot["step"] += 1
        momentum = slot["momentum"].lerp_(p.grad, 1 - beta1) / (1 - beta1 ** slot["step"])
        squares = slot["squares"].lerp_(p.grad.square(), 1 - beta2) / (1 - beta2 ** slot["step"])
        divisor = squares.sqrt() + 1e-8
        if reading(p.shape, None) is Reading.ENTRIES:
            return momentum / divisor
        is_wide = len(p) ** 2 < p.numel()
        tall = [x.flatten(1).T if is_wide else x.flatten(1) for x in (momentum, p.grad, divisor)]
        update = self._flattened(*tall, newest=(1 - beta1) / (1 - beta1 ** slot["step"]))
        return (update.T if is_wide else update).reshape(p.shape)

    def _flattened(self, m: Tensor, g: Tensor, d: Tensor, newest: float) -> Tensor:
        without, tiny, a, n = self._without, 1e-30, m / d, g / d
        share = 0.1 if without == "bound" else min(0.1, 0.3 * float(a.norm() / (n.norm() + tiny)))
        u = m.lerp(g, share) if without == "divisor" else a.lerp(n, share)
        u = u / (u.norm() + tiny)
        for _ in range(5):
            gram = u.T @ u
            u = 3.4445 * u + u @ (2.0315 * gram @ gram - 4.775 * gram)
        size = 0.2 if without == "size" else min(2 * float(a.square().mean().sqrt()), 0.5)
        u = u * size / (u.square().mean().sqrt() + tiny)
        if without != "floor":
            older = a - newest * n
            scale = older.square().sum() + 1e-4 * a.square().sum() + tiny
            confirmed = ((1 - newest) * (n * older).sum() / scale).clamp(0, 1)
            u = u + a * (1.5 * confirmed - (u * a).sum() / (a.square().sum() + tiny)).clamp_min(0)
        return u if without == "guard" else u.clamp(-20 * a.abs(), 20 * a.abs())


class Switched:
    """AdamW for `after` steps, and then NatashaW from its checkpoint."""

    def __init__(self, params: Any, after: int = 10, **options: Any) -> None:
        self._next = tn.NatashaW([dict(group) for group in params], **options)
        self._now: Any = torch.optim.AdamW(params, **options, fused=True)
        self._left = after

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self._now.param_groups

    def zero_grad(self) -> None:
        self._now.zero_grad()

    def step(self) -> None:
        self._now.step()
        self._left -= 1
        if self._left == 0:
            self._next.load_state_dict(self._now.state_dict())
            self._now = self._next
