"""Any placement gives the run of one process. Four gloo ranks form a mesh of 2 x 2."""

import pytest
import torch

from ..processes import launch
from .placements import PLACEMENTS, VARIANTS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("placements")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return launch("tests.matrix.placements", 4, tmp_path_factory.mktemp("placements"))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_it_goes_on_as_one_process_does(ranks, placement, variant):
    gaps = torch.cat([results[placement, variant] for results in ranks]).abs()
    if variant == "bfloat16":  # The rounding has the same noise, so few entries go the other way.
        assert (gaps == 0).float().mean() > 0.98
    else:
        assert gaps.max() < 1e-10


def test_the_ranks_share_the_iteration(ranks):
    assert [results["iterated on"] for results in ranks] == [{2}] * 4
