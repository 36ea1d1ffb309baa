"""The optimizer's own passes over the user's data."""

import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torch_natasha as tn

from ..rig import assert_same, through_disk

VALUES = torch.arange(11.0, dtype=torch.float64) ** 2


class Augmented(Dataset):
    def __len__(self):
        return len(VALUES)

    def __getitem__(self, index):
        return VALUES[index] + torch.rand(())


class Stream(IterableDataset):
    def __iter__(self):
        return iter(VALUES)


class Mean:
    """Fits the mean of the data, so the full gradient at zero is minus that mean."""

    def __init__(self, batches, read=lambda batch: batch, size=None, device="cpu", **options):
        self.x = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
        self.data = tn.Objective(
            lambda batch: (self.x - read(batch).to(device)).square().mean() / 2,
            batches,
            batch_size=size,
        )
        self.opt = tn.SVRG([self.x], lr=0.1, objective=self.data, **options)

    def step(self, batch):
        self.opt.zero_grad()
        self.data.batch_loss(batch).backward()
        self.opt.step()
        return self


@pytest.mark.parametrize(
    ("batches", "read", "size"),
    [
        (VALUES.split(4), lambda b: b, None),
        ([("name", b) for b in VALUES.split(4)], lambda b: b[1], None),
        ([{"x": {"y": b}} for b in VALUES.split(4)], lambda b: b["x"]["y"], None),
        ([b[None] for b in VALUES.split(4)], lambda b: b, torch.numel),
        (DataLoader(VALUES, 4, shuffle=True), lambda b: b, None),
    ],
    ids=["tensors", "tuples", "dicts", "batch_size", "loader"],
)
def test_a_short_last_batch_is_weighted_by_its_size(device, batches, read, size):
    fit = Mean(batches, read, size, device)
    fit.step(next(iter(fit.data)))
    assert fit.opt.stats.grad_norm == pytest.approx(35.0, abs=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DataLoader(VALUES, 2, shuffle=True),
        lambda: DataLoader(VALUES, 2, shuffle=True, generator=torch.Generator().manual_seed(1)),
        lambda: DataLoader(VALUES, 2, shuffle=True, num_workers=1, persistent_workers=True),
        lambda: DataLoader(Stream(), 2, num_workers=1, persistent_workers=True),
        lambda: DataLoader(Augmented(), 2, shuffle=True),
    ],
    ids=["shuffled", "generator", "persistent", "persistent stream", "augmented"],
)
def test_the_users_pass_is_undisturbed(make):
    loader = make()
    expected = [batch for _ in range(2) for batch in loader]
    torch.manual_seed(0)
    fit, seen = Mean(make(), snapshot_batches=4, inner_steps=3), []
    for _ in range(2):
        for batch in fit.data:
            fit.step(batch)
            seen.append(batch)
    assert_same(seen, expected)


def test_draws_cover_the_data_evenly_when_the_loader_does_not_shuffle():
    seen = []
    fit = Mean(
        DataLoader(VALUES, 1),
        lambda b: seen.append(float(b)) or b,
        snapshot_batches=2,
        inner_steps=1,
    )
    for _ in range(11):
        fit.step(fit.data.mark(torch.tensor([-1.0])))
    assert sorted(value for value in seen if value >= 0) == sorted(VALUES.tolist() * 2)


@pytest.mark.parametrize("workers", [0, 1])
def test_draws_from_a_loader_resume_exactly(workers):
    def make(workers):
        loader = DataLoader(Augmented(), 2, shuffle=True, num_workers=workers)
        return Mean(loader, snapshot_batches=2, inner_steps=1)

    def run(fit, steps):
        for _ in range(steps):
            fit.step(fit.data.mark(VALUES[:2]))
        return fit.x.detach()

    first, second = make(0), make(workers)
    second.x.data.copy_(run(first, 2))
    second.opt.load_state_dict(through_disk(first.opt.state_dict()))
    assert_same(run(second, 3), run(first, 3))


@pytest.mark.parametrize(
    ("batches", "message"),
    [(iter([1]), "one-shot"), ((b for b in [1]), "one-shot"), ([], "empty"), (3, "re-iterable")],
)
def test_batches_that_cannot_be_passed_over_twice_are_refused(batches, message):
    with pytest.raises(ValueError, match=message):
        tn.Objective(torch.sum, batches)


def test_a_hidden_one_shot_generator_is_refused():
    class Once:
        batches = iter(VALUES.split(4))

        def __iter__(self):
            return self.batches

    fit = Mean(Once())
    with pytest.raises(ValueError, match="one-shot generator"):
        fit.step(next(iter(fit.data)))
    assert fit.x.item() == 0
