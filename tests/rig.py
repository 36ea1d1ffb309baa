"""A small model, its data and an optimizer, to be stepped in either loop."""

import copy
import io

import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn
from torch_natasha._engine import header

from .roster import ROSTER


def smooth():
    return nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 2))


def at_saddle():
    """Only the last bias has a gradient."""
    model = smooth()
    for p in model.parameters():
        torch.nn.init.zeros_(p)
    return model


def noisy():
    """Everything that makes a second evaluation differ from the first."""
    return nn.Sequential(
        nn.Linear(3, 3, bias=False), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout(0.1), nn.Linear(3, 2)
    )


def regression(count=36, size=8):
    """The last batch is short."""
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(count, 3, generator=generator)
    y = torch.tanh(x @ torch.randn(3, 2, generator=generator))
    return list(zip(x.split(size), y.split(size), strict=True))


def through_disk(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def records(opt):
    """The counters and settings in a checkpoint's header."""
    return header.decode(opt.state_dict()["param_groups"][0]["torch_natasha"])["records"]


def assert_same(first, second):
    """Bit for bit, through nested containers."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, (list, tuple)):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0, check_device=False)
    else:
        assert first == second


class Rig:
    def __init__(
        self, name="Natasha2", loop="closure", device="cpu", *, model=noisy, dtype=torch.float32,
        batches=None, busy=True, groups=None, **options,
    ):  # fmt: skip
        torch.manual_seed(0)
        self.entry, self.loop, self.steps = ROSTER[name], loop, 0
        self.model = model().to(device, dtype)
        self.batches = [tuple(t.to(device, dtype) for t in b) for b in batches or regression()]
        self.data = tn.Objective(self.batch_loss, self.batches)
        options = {"lr": self.entry.lr, **(self.entry.busy if busy else {}), **options}
        if loop == "plain":
            options["objective"] = self.data
        params = groups(self.model) if groups else self.model.parameters()
        self.opt = getattr(tn, name)(params, **options)

    def batch_loss(self, batch):
        return self.loss(batch)

    def loss(self, batch):
        """What tests replace."""
        return F.mse_loss(self.model(batch[0]), batch[1])

    def with_l2(self, decay):
        """Write the term into the loss, where no optimizer knows of it."""
        plain, params = self.loss, list(self.model.parameters())
        self.loss = lambda batch: plain(batch) + decay / 2 * sum(p.square().sum() for p in params)
        return self

    @property
    def batch(self):
        return self.batches[self.steps % len(self.batches)]

    def closure(self):
        self.opt.zero_grad()
        loss = self.loss(self.batch)
        if self.entry.uses_gradients:
            loss.backward()
        return loss

    def step(self):
        if self.loop == "closure":
            loss = self.opt.step(self.closure)
        else:
            self.data.mark(self.batch)
            loss = self.closure()
            self.opt.step()
        self.steps += 1
        return loss

    def run(self, steps):
        for _ in range(steps):
            self.step()
        return self

    def weights(self):
        return torch.cat([p.detach().flatten() for p in self.model.parameters()])

    def full_loss(self):
        with torch.no_grad():
            return float(self.loss([torch.cat(part) for part in zip(*self.batches, strict=True)]))

    def weights_and_state(self):
        return self.weights(), copy.deepcopy(self.opt.state_dict())

    def save(self):
        return through_disk({
            "model": self.model.state_dict(),
            "opt": self.opt.state_dict(),
            "steps": self.steps,
            "random": torch.get_rng_state(),
            "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        })  # fmt: skip

    def load(self, saved):
        self.model.load_state_dict(saved["model"])
        self.opt.load_state_dict(saved["opt"])
        self.steps = saved["steps"]
        torch.set_rng_state(saved["random"])
        torch.cuda.set_rng_state_all(saved["cuda"])
        return self
