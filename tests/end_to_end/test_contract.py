"""The `torch.optim` contract: checkpoints, copies, groups and schedulers."""

import copy
import pickle

import pytest
import torch
from torch.optim import lr_scheduler

from torch_trsqp import TRSQP, TensorSampler

from ..support import Run, assert_identical, close, flat, long, saddle, solve, variable


@pytest.mark.parametrize("regime", Run.cases())
@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
@pytest.mark.quick(4)
def test_a_run_resumed_from_disk_at_every_step_matches_bit_for_bit(regime, dtype, tmp_path):
    expected, run = Run(regime, dtype).advance(16).snapshot(), Run(regime, dtype)
    for _ in range(16):
        torch.save(run.snapshot(), tmp_path / "run.pt")
        model, optimizer, draws = torch.load(tmp_path / "run.pt", weights_only=True)
        run = Run(regime, dtype, seed=99)
        run.model.load_state_dict(model)
        run.optimizer.load_state_dict(optimizer)
        torch.set_rng_state(draws)
        run.advance(1)
    assert_identical(run.snapshot(), expected)


def test_a_checkpoint_shares_no_memory_with_either_optimizer():
    source, target = Run("sampler").advance(3), Run("sampler")
    saved, before = source.optimizer.state_dict(), source.snapshot()[1]
    target.optimizer.load_state_dict(saved)
    saved["trsqp"]["state"]["average"]["mean"].zero_()
    assert_identical(source.optimizer.state_dict(), before)
    assert_identical(target.optimizer.state_dict(), before)
    assert target.optimizer.report == source.optimizer.report


def _newer(saved):
    saved["trsqp"]["format"] += 1
    return saved


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_newer, "format 4.*Upgrade"),
        (lambda _: Run("dropout").optimizer.state_dict(), "another model"),
        (lambda _: Run("exact").optimizer.state_dict(), "sampler"),
        (lambda _: torch.optim.Adam([variable(1.0)]).state_dict(), "not TRSQP's"),
        (
            lambda saved: saved | {"param_groups": saved["param_groups"] * 2},
            "number of parameter groups",
        ),
        (
            lambda _: TRSQP(
                Run("exact").model.parameters(), sampler=TensorSampler(torch.ones(3))
            ).state_dict(),
            "same data",
        ),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_changes_nothing(spoil, message):
    saved = spoil(Run("sampler").advance(1).optimizer.state_dict())
    run = Run("sampler").advance(2)
    before = run.snapshot()
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(saved)
    assert_identical(run.snapshot(), before)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
@pytest.mark.parametrize("regime", ["exact", "sampler", "stabilized", "subsampled"])
@pytest.mark.quick(3)
def test_a_copy_goes_on_like_the_original(duplicate, regime):
    run = Run(regime).advance(4)
    twin = duplicate(run)
    assert_identical(twin.advance(4).snapshot(), run.advance(4).snapshot())


def test_the_seed_follows_torch_and_leaves_its_generator_alone():
    def side(global_seed, **options):
        torch.manual_seed(global_seed)
        x, before = variable(1.0, 0.0), torch.get_rng_state()
        solve(TRSQP([x], **options), lambda: saddle(x), 2)
        assert torch.equal(torch.get_rng_state(), before)
        return x[1].sign().item()

    assert [side(seed) for seed in range(8)] == [side(seed) for seed in range(8)]
    assert len({side(seed) for seed in range(8)}) == 2
    assert len({side(seed, seed=5) for seed in range(8)}) == 1


def test_named_parameters_and_empty_groups():
    run = Run("exact")
    run.optimizer = TRSQP(run.model.named_parameters())
    expected = flat(run.advance(5).model)
    run = Run("exact")
    groups = [], run.model[0].parameters(), run.model[2].parameters()
    run.optimizer = TRSQP([{"params": group} for group in groups])
    assert torch.equal(flat(run.advance(5).model), expected)


@pytest.mark.parametrize("hessian", ["auto", "sr1"])
def test_parameters_may_join_in_mid_run(hessian):
    x, y = variable(0.5), variable(0.6)
    optimizer = TRSQP([x], hessian=hessian)
    solve(optimizer, lambda: saddle(torch.cat([x, y])))
    close(x.abs(), [0.8])
    optimizer.param_groups[0]["lr"] = 3.0
    optimizer.add_param_group({"params": [y]})
    solve(optimizer, lambda: saddle(torch.cat([x, y])))
    close(torch.cat([x, y]), [-1, 0], 1e-6)


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize("regime", ["exact", "own loop"])
def test_a_scheduler_bounds_the_step_even_at_zero_and_after_a_reload(rules, regime):
    run, rates = Run(regime, lr=0.1, rules=rules), [0, 1, 0.5, 0, 0, 0.2, 0]
    schedule = lr_scheduler.LambdaLR(run.optimizer, rates.__getitem__)
    for rate in rates[:-1]:
        run.optimizer.load_state_dict(run.optimizer.state_dict())
        before = flat(run.model)
        length = (flat(run.advance(1).model) - before).norm()
        assert 0 < length <= 0.1 * rate * (1 + 1e-9) if rate else length == 0
        schedule.step()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_step_works_without_grad_mode(mode):
    expected, run = flat(Run("exact").advance(3).model), Run("exact")
    with mode():
        run.advance(3)
    assert torch.equal(flat(run.model), expected)
