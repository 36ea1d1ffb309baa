"""Comparisons that change one thing."""

from __future__ import annotations

from ..training.contest import Contest
from ..training.methods import METHODS, Setting
from ..training.tables import cell
from ..training.variants import PARTS
from ..zoo.comparison import LADDER

Rows = list[dict[str, str]]
SWEPT = (0.03, 0.1, 0.3, 1, 3)  # Times a setting's learning rates.
_OPTIONS = {
    "`precondition=False`": {"precondition": False},
    "`rank=8`": {"rank": 8},
    "bfloat16 state": {"state_dtype": "bfloat16"},
}


def _cells(contest: Contest, columns: dict[str, Setting]) -> dict[str, str]:
    cells = {column: cell(contest.task, contest.tests(each)) for column, each in columns.items()}
    return {"Task": contest.task.title} | cells


def widths(contests: list[Contest]) -> Rows:
    """NatashaW with AdamW's arguments, and with a learning rate of its own, beside tuned Muon."""
    rows = []
    for c in contests:
        own = c.with_own_lr(c.swapped())
        columns = {METHODS[name].title: c.entrant(name) for name in ("adamw", "muon", "natashaw")}
        shorter = {"And 0.9 of the steps": cell(c.task, c.tests(own, round(0.9 * c.steps)))}
        rows.append(_cells(c, columns | {"With its own `lr`": own}) | shorter)
    return rows


def options(contests: list[Contest]) -> Rows:
    """NatashaW with one option changed, and its learning rate tuned anew for each."""

    def columns(contest: Contest) -> dict[str, Setting]:
        start = contest.with_own_lr(contest.swapped())
        changed = {title: start.given(**each) for title, each in _OPTIONS.items()}
        return {"As it is": start} | {t: contest.with_own_lr(each) for t, each in changed.items()}

    return [_cells(contest, columns(contest)) for contest in contests]


def ablation(contests: list[Contest]) -> Rows:
    """The rule without each of its parts, at a retuned learning rate and at a tenth of AdamW's."""

    def without(setting: Setting, part: str | None) -> Setting:
        return setting._replace(method="ablated").given(without=part) if part else setting

    rows, columns = [], {"The rule": None} | {title: part for part, title in PARTS.items()}
    for c in contests:
        best, low = c.with_own_lr(c.swapped()), c.swapped().times(0.1)
        lows = {t: cell(c.task, [c.run(without(low, part))["test"]]) for t, part in columns.items()}
        rows.append(_cells(c, {t: c.with_own_lr(without(best, p)) for t, p in columns.items()}))
        rows.append({"Task": f"{c.task.title}, low `lr`"} | lows)
    return rows


def sweep(contests: list[Contest]) -> Rows:
    """Each optimizer at multiples of its learning rates, over two decades, on one seed."""
    return [
        {"Task": c.task.title, "Optimizer": METHODS[name].title}
        | {f"{f:g} x": cell(c.task, [c.run(c.entrant(name).times(f))["test"]]) for f in SWEPT}
        for c in contests
        for name in ("adamw", "muon", "natashaw", "natashak")
    ]


def switch(contests: list[Contest]) -> Rows:
    """NatashaW takes over from AdamW's checkpoint halfway through the run."""
    return [
        _cells(
            c,
            {
                "AdamW": c.entrant("adamw"),
                "Switched halfway": c.swapped("switched").given(after=c.steps // 2),
                "NatashaW from the start": c.swapped(),
            },
        )
        for c in contests
    ]


def bare_parameters(contests: list[Contest]) -> Rows:
    """With no groups and a weight decay of 0.1: at the README's learning rate, and at the best."""
    rows = []
    for contest in contests:
        adamw, muon = (
            contest.with_own_lr(Setting(name, 3e-3, 0.1), LADDER) for name in ("adamw", "muon")
        )
        for best in (adamw, muon, adamw._replace(method="natashaw")):
            columns = {"At 3e-4": best._replace(lr=3e-4), "At the best `lr`": best}
            row = {"Optimizer": METHODS[best.method].title} | _cells(contest, columns)
            rows.append({"Task": row["Task"]} | row | {"That `lr`": f"{best.lr:g}"})
    return rows


def pretrained_rates(contests: list[Contest]) -> Rows:
    """NatashaK at multiples of the learning rate that the docs advise, on one seed."""
    return [
        {"Task": c.task.title, "Tuned AdamW": cell(c.task, [c.run(c.entrant("adamw"))["test"]])}
        | {f"{f:g} x": cell(c.task, [c.run(c.defaults(f))["test"]]) for f in (0.3, 1, 3)}
        for c in contests
    ]


def momenta(contests: list[Contest]) -> Rows:
    """Tuned AdamW's arguments with another momentum, where AdamW does best with little."""

    def columns(contest: Contest, momentum: float) -> dict[str, Setting]:
        adamw = contest.entrant("adamw").given(momentum=momentum)
        ours = adamw._replace(method="natashaw")
        return {"AdamW": adamw, "NatashaW": ours, "At 3 times the `lr`": ours.times(3)}

    return [
        {"Task": c.task.title, "β₁": f"{momentum:g}"} | _cells(c, columns(c, momentum))
        for c in contests
        for momentum in (0.0, 0.4, 0.9)
    ]


def starts(contests: list[Contest]) -> Rows:
    """On a plateau a search for the learning rate has nothing to follow, so all are tried."""

    def best(contest: Contest, name: str) -> Setting:
        rates = LADDER[4:5] if contest.args.quick else LADDER[4:]
        return min((Setting(name, lr, 0.0) for lr in rates), key=contest.validation)

    names = ("sgd", "adam", "natasha15", "natasha2")
    return [_cells(c, {METHODS[name].title: best(c, name) for name in names}) for c in contests]


# Each study, and the tasks that it is published on.
STUDIES = {
    "widths": (widths, ("subword-128", "subword-256", "subword-512")),
    "options": (options, ("mlp-fashion", "transformer")),
    "ablation": (
        ablation,
        ("transformer", "subword-128", "zoo-gpt2", "zoo-tabular", "physics"),
    ),
    "sweep": (sweep, ("lenet-cifar", "subword-128")),
    "switch": (switch, ("language-model",)),
    "llama": (bare_parameters, ("llama",)),
    "natashak-rates": (pretrained_rates, ("pythia", "pythia-lora", "distilgpt2", "resnet18")),
    "momenta": (momenta, ("distilgpt2",)),
    "starts": (starts, ("start-zero", "start-tiny", "start-small")),
}
