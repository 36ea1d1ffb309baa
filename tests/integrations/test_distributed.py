"""Two gloo ranks on the loopback interface, against one process on the joined batches."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

import torch_natasha as tn

from ..contract.test_portable import template
from ..processes import launch
from ..replay.test_products import dense_hessian
from ..rig import Rig, assert_same, regression, smooth
from ..roster import every_optimizer, every_run
from . import framework_ranks, rule_ranks
from .ranks import PORTABLE, SEARCHES, STEPS, WRAPPED, escaping, minimised

pytestmark = pytest.mark.xdist_group("ranks")  # One worker starts the two ranks for all of these.

# A shard draws its own random directions, so these differ from one process by design.
RANDOM = {"PerturbedSGD", "SSRGD", "SpiderPlus", "SpiderSZO", "StabilizedSVRG", "ZOSGD", "ZOSVRG"}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    first, second = launch("tests.integrations.ranks", 2, tmp_path_factory.mktemp("ranks"))

    def agreed(*key):
        key = key if len(key) > 1 else key[0]
        if not isinstance(first[key], str):  # A refusal may name the rank.
            assert_same(first[key], second[key])
        return first[key]

    return agreed


def alone(name, loop, **options):
    return Rig(name, loop, **{"model": smooth, "dtype": torch.float64} | options)


@every_run
def test_ddp_matches_one_process(results, name, loop):
    expected = alone(name, loop).run(STEPS[loop]).weights()
    torch.testing.assert_close(results("ddp", name, loop)[0], expected, rtol=0, atol=1e-6)


@every_run
def test_replicas_agree_through_dropout_and_a_nan_on_one_rank(results, name, loop):
    weights, stats = results("poisoned", name, loop)
    assert weights.isfinite().all()
    assert stats["skipped_batches"] > 0


@every_optimizer
def test_fsdp_matches_one_process(results, name):
    weights, stats = results("fsdp", name, "plain")
    rig = alone(name, "plain")
    start, expected = rig.weights(), rig.run(4).weights()
    if name in RANDOM:
        assert 1e-3 < (weights - start).norm() < 10
        assert stats["updates"] > 0
    else:
        torch.testing.assert_close(weights, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("loop", "curvature"), SEARCHES)
def test_ranks_leave_a_saddle_together(results, loop, curvature):
    rig = alone("Natasha2", loop, **escaping(curvature)).run(40 if loop == "closure" else 3)
    weights, stats = results("ddp search", loop, curvature)
    torch.testing.assert_close(weights, rig.weights(), rtol=0, atol=1e-6)
    assert stats["escapes"] > 0
    weights, stats = results("fsdp search", loop, curvature)
    assert stats["escapes"] > 0
    assert weights[:9].norm() > 0.01


@pytest.mark.parametrize("kind", ["replicate", "offload", "compiled", "forward called"])
def test_other_wrappers_give_the_one_process_result(results, kind):
    expected = alone("Natasha2", "closure", **WRAPPED).run(STEPS["closure"]).weights()
    torch.testing.assert_close(results("wrapped", kind), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["fsdp1", "fsdp1 with original parameters", "tensor parallel", "pipeline", "by hand"]
)
def test_other_ways_to_shard_are_pointed_to_fsdp2(results, kind):
    assert "fully_shard" in results("wrapped", kind)


def test_fsdp_resumes_from_each_ranks_checkpoint(results):
    assert_same(*results("fsdp resumed"))


@pytest.mark.parametrize("name", [*PORTABLE, "whole"])
def test_fsdp_resumes_from_a_distributed_checkpoint(results, name):
    assert_same(*results("dcp", name)[:2])


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("name", ["MARS", "Natasha2"])
def test_one_process_resumes_from_two_ranks_shards(results, name):
    (expected, _), _, folder = results("dcp", name)
    rig = alone(name, "plain", **PORTABLE[name])
    loaded = {"model": rig.model.state_dict(), "opt": template(rig)}
    dcp.load(loaded, checkpoint_id=f"{folder}/{name}")
    set_optimizer_state_dict(rig.model, rig.opt, loaded["opt"])
    rig.steps = 2
    torch.testing.assert_close(rig.run(3).weights(), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["SVRG", "PerturbedSGD"])
def test_a_partition_of_the_parameters_is_refused_before_the_first_step(results, name):
    assert "ZeroRedundancyOptimizer gives" in results("partitioned", name)


def test_join_is_refused_whenever_it_is_entered(results):
    assert "leave Join out" in results("joined")


@pytest.mark.parametrize("built_late", [False, True])
def test_replicas_draw_the_same_noise_in_a_loop_that_is_never_replayed(results, built_late):
    assert len(results("unchanged loop", built_late)) == 4  # `results` compares the ranks.


def test_ranks_with_models_of_their_own_are_left_alone(results):
    assert_same(results("apart"), Rig("Natasha2", "plain", model=smooth).run(3).weights())


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_the_lowest_eigenvalue_is_that_of_the_joined_data(results, kind):
    everything = [part.double() for part in regression(size=36)[0]]
    lowest = torch.linalg.eigvalsh(dense_hessian(alone("SVRG", "plain").model, everything))[0]
    assert results(kind, "eigenvalue") == pytest.approx(lowest.item(), rel=1e-2)


both_classes = pytest.mark.parametrize("name", rule_ranks.OPTIONS)


@both_classes
@pytest.mark.parametrize("wrapper", rule_ranks.WRAPPERS)
def test_the_rule_in_adamws_loop_matches_one_process(results, name, wrapper):
    model = rule_ranks.network()
    opt = getattr(tn, name)(model.parameters(), **rule_ranks.OPTIONS[name])
    expected = rule_ranks.train(model, opt, range(9))
    torch.testing.assert_close(results(name, "trained", wrapper), expected, rtol=0, atol=1e-8)


@both_classes
def test_the_rule_resumes_from_a_distributed_checkpoint_in_any_sharding(results, name):
    assert_same(results(name, "resumed", "rows"), results(name, "trained", "rows"))
    torch.testing.assert_close(*(results(name, run, "columns") for run in ("resumed", "trained")))


@both_classes
def test_the_rule_completes_a_gradient_that_is_a_partial_sum(results, name):
    torch.testing.assert_close(results(name, "partial"), torch.tensor([-0.5, 0.5]))


@both_classes
@pytest.mark.parametrize("how", rule_ranks.FLATTENINGS)
def test_the_rule_refuses_flattened_shards(results, name, how):
    assert "FSDP1" in results(name, "fsdp1", how)
    assert "fully_shard" in results(name, "fsdp1", how)


@both_classes
def test_the_rule_resumes_under_zero(results, name):
    assert_same(results(name, "resumed", "zero"), results(name, "trained", "zero"))


@both_classes
@pytest.mark.parametrize("how", rule_ranks.LOADS)
def test_fsdp_takes_every_checkpoint_but_the_other_ranks(results, name, how):
    if how == "the other rank's":
        assert "each rank's own file" in results(name, "loaded", how)
    else:
        expected = results(name, "trained", "rows")
        torch.testing.assert_close(results(name, "loaded", how), expected, rtol=0, atol=1e-8)


@both_classes
@pytest.mark.parametrize(("framework", "form"), framework_ranks.FORMS)
def test_a_frameworks_own_checkpoint_resumes_under_fsdp(results, name, framework, form):
    assert_same(results(name, framework, form), results(name, "trained", "rows"))


@both_classes
def test_ranks_with_uneven_data_finish_alike_under_join(results, name):
    assert (results(name, "joined") - rule_ranks.whole(rule_ranks.network())).norm() > 0.1


@both_classes
def test_offloaded_state_stays_on_the_host(results, name):
    assert results(name, "offloaded") == (True, ["cpu"])


@both_classes
def test_replicas_round_alike(results, name):
    start = rule_ranks.whole(rule_ranks.network().bfloat16())
    assert (results(name, "bfloat16") != start).float().mean() > 0.5


def test_a_sharded_step_compiles_into_one_graph(results):
    weights, graphs = results("NatashaW", "compiled")
    torch.testing.assert_close(weights, results("NatashaW", "trained", "rows"))
    assert graphs == 1


def test_tensor_parallelism_only_stops_natashaks_searches(results):
    (warning,) = results("NatashaK", "tensor parallel")
    assert "sharded in different ways" in warning
    assert "batches again" not in warning
    assert results("NatashaW", "tensor parallel") == []


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_natashak_leaves_a_saddle_on_all_ranks_together(results, kind):
    weights, stats = results("stalled search", kind)
    assert stats["escapes"] > 0
    assert weights[:9].norm() > 0.01


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_the_spectrum_is_that_of_the_joined_data(results, kind):
    everything = [part.double() for part in regression(size=36)[0]]
    expected = torch.linalg.eigvalsh(dense_hessian(alone("SVRG", "plain").model, everything))
    torch.testing.assert_close(results(kind, "spectrum"), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_ranks_minimise_the_joined_data(results, kind, repeats):
    weights, grad_norm = results(kind, "minimize", repeats)
    rig = alone("SVRG", "plain")
    torch.nn.utils.vector_to_parameters(weights.clone(), rig.model.parameters())
    assert minimised(rig, 1).grad_norm == pytest.approx(grad_norm, abs=1e-12)
    assert grad_norm <= 1e-3
