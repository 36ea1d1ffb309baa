"""Properties over shapes, groups, dtypes, batch sizes and the step at which a run is saved."""

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn

from ..rig import Rig, assert_same, regression
from ..roster import RUNS

# Hypothesis cannot see what holds its generator, since conftest.py freezes the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore:It looks like `register_random`")
quick = settings(
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
shapes = st.lists(st.lists(st.integers(0, 3), max_size=3), min_size=1, max_size=4)
dtypes = st.sampled_from([torch.float64, torch.float32, torch.bfloat16, torch.float16])


class Bag(nn.Module):
    """Parameters of any shapes and dtypes, each with a part in the output."""

    def __init__(self, shapes, dtypes):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(2))
        self.parts = nn.ParameterList(
            torch.randn(shape).to(dtype) for shape, dtype in zip(shapes, dtypes, strict=False)
        )

    def to(self, device, _dtype):
        return super().to(device)

    def forward(self, x):
        return x[:, :2] * self.scale + sum(p.tanh().sum().float() for p in self.parts) / 9


def grouped(cut):
    def groups(model):
        params = list(model.parameters())
        rest = [{"params": params[cut:], "weight_decay": 0.1}] if params[cut:] else []
        return [{"params": params[:cut]}, *rest]

    return groups


@pytest.mark.slow
@quick
@given(
    run=st.sampled_from([run for run in RUNS if run[0] != "SpiderSZO"]),
    shapes=shapes,
    dtypes=st.lists(dtypes, min_size=4, max_size=4),
    cut=st.integers(1, 4),
    size=st.integers(4, 36),
    saved_at=st.integers(0, 15),
)
def test_any_run_resumes_exactly(device, run, shapes, dtypes, cut, size, saved_at):
    def make():
        options = {"groups": grouped(cut), "batches": regression(size=size)}
        return Rig(*run, device, model=lambda: Bag(shapes, dtypes), **options)

    whole = make().run(saved_at)
    saved = whole.save()
    assert_same(whole.run(5).model.state_dict(), make().load(saved).run(5).model.state_dict())


@pytest.mark.slow
@quick
@given(shapes=shapes, cut=st.integers(1, 4), size=st.integers(1, 36))
def test_a_full_snapshot_is_the_gradient_of_all_the_data(device, shapes, cut, size):
    rig = Rig(
        "SVRG", "plain", device, model=lambda: Bag(shapes, [torch.float32] * 4), busy=False,
        groups=grouped(cut), batches=regression(size=size),
    )  # fmt: skip
    params = list(rig.model.parameters())
    loss = rig.loss([part.to(device) for part in regression(size=36)[0]])
    loss = loss + sum(0.05 * p.square().sum() for p in params[cut:])
    expected = rig.weights() - 0.1 * nn.utils.parameters_to_vector(
        torch.autograd.grad(loss, params)
    )
    torch.testing.assert_close(rig.run(1).weights(), expected)
