"""What torch does on a GPU, or offers beside the optimizer, and a step must live with."""

import copy
import gc
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, MeanSquare, Status, TensorSampler, per_point
from torch_trsqp.autodiff import point_jacobian

from ..support import Run, assert_identical, close, flat, regression, solve, unit_rows, variable


def test_a_graph_made_on_another_thread_is_not_stale_but_an_old_one_is():
    x = variable(1.0, 2.0)
    old, optimizer = (x - 5).square().sum(), TRSQP([x])

    def closure():
        with ThreadPoolExecutor(1) as pool:  # whose nodes are numbered from zero
            return pool.submit(lambda: (x - 3).square().sum()).result()

    assert solve(optimizer, closure)[-1].status is Status.CONVERGED
    close(x, [3, 3])
    with pytest.raises(ValueError, match="stale"):
        TRSQP([x]).step(lambda: closure() + old)


@pytest.mark.parametrize("regime", ["exact", "network", "units", "least squares", "subsampled"])
@pytest.mark.parametrize("every", [1, 3])
def test_a_closure_may_move_the_weights_to_new_storage(regime, every):
    run, calls = Run(regime), []

    def closure():
        if not len(calls) % every:
            for parameter in run.model.parameters():
                parameter.data = parameter.data.clone()
        calls.append(None)
        return run.closure()

    for _ in range(3):
        run.optimizer.step(closure)
    close(flat(run.model), flat(Run(regime).advance(3).model), 1e-9)


def test_a_closure_that_changes_the_dtype_is_refused():
    run = Run("exact").advance(1)
    before = run.snapshot()
    with pytest.raises(ValueError, match="shape, dtype or device"):
        run.optimizer.step(lambda: run.model.float()(run.data[0].float()).sum())
    assert_identical(run.snapshot(), before)


def pooling_problem(dtype, shuffled):
    """A full-batch fit of sums over groups, which a GPU adds in any order."""
    torch.manual_seed(2)
    features, groups = torch.randn(800, 3, dtype=dtype), torch.randint(30, [800])
    layer, orders = nn.Linear(3, 1).to(dtype), torch.Generator(features.device).manual_seed(0)

    def sums(shuffled):
        order = torch.randperm(800, generator=orders) if shuffled else torch.arange(800)
        terms = layer(features[order]).tanh()[:, 0]
        return terms.new_zeros(30).index_add(0, groups[order], terms)

    with torch.no_grad():
        layer.weight /= layer.weight.norm()
        wanted, solution = sums(False), flat(layer)
        layer.weight += 0.2
    return layer, solution, lambda: (mse_loss(sums(shuffled), wanted), unit_rows(layer))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sums_in_any_order_are_not_taken_for_new_batches(dtype):
    steps = []
    for shuffled in (False, True):
        layer, solution, closure = pooling_problem(dtype, shuffled)
        history = solve(TRSQP(layer.parameters()), closure, 40)
        assert history[-1].status is Status.CONVERGED
        assert {report.hessian for report in history} == {"exact"}
        close(flat(layer), solution, torch.finfo(dtype).eps ** 0.5)
        assert any("any order" in str(report.events) for report in history) == shuffled
        steps.append(len(history))
    assert steps[1] <= steps[0] + 2


def test_the_scatter_of_a_vanished_loss_does_not_hide_the_batches_that_follow():
    layer, _, closure = pooling_problem(torch.float64, shuffled=True)
    optimizer = TRSQP(layer.parameters())
    assert [optimizer.step(closure) for _ in range(12)][-1] < 1e-25
    for step in range(6):
        optimizer.step(lambda: closure()[0] + 1 + 1e-3 * (step % 2))
    assert optimizer.report.hessian == "diagonal"


def test_batches_that_differ_very_slightly_are_still_batches():
    x, history = variable(1.0, 2.0, dtype=torch.float32), []
    optimizer = TRSQP([x])
    for step in range(6):
        optimizer.step(lambda: 1 + (x**4).sum() + 1e-4 * (step % 2))
        history.append(optimizer.report.hessian)
    assert history[-1] == "diagonal"


@pytest.mark.parametrize("regime", Run.cases())
def test_no_tensor_waits_for_the_garbage_collector(regime):
    """CUDA's allocator does not run it before it reports that memory is full."""
    run = Run(regime).advance(1)
    gc.collect(1)
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run.advance(2)
        gc.collect(0)
        assert not [item for item in gc.garbage if isinstance(item, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


def exhaust_memory():
    torch.empty(2**60, dtype=torch.uint8, device="cpu")


@pytest.mark.parametrize("place", ["second derivative", "trial point", "per_point"])
def test_a_failed_allocation_is_raised_and_is_not_taken_for_anything_else(place, monkeypatch):
    run = Run("exact")
    if place == "per_point":
        monkeypatch.setattr(point_jacobian, "point_gradients", lambda *_: exhaust_memory())
    (inputs, targets), start, before = run.data, flat(run.model), run.snapshot()

    def misfit(model, x, y):
        outputs = model(x)
        if place == "second derivative":
            outputs.register_hook(lambda _: exhaust_memory() if torch.is_grad_enabled() else None)
        if place == "trial point" and not torch.equal(flat(model), start):
            exhaust_memory()
        return outputs - y

    def closure():
        errors = per_point(misfit, run.model, inputs, targets)
        return MeanSquare(errors) if place == "per_point" else errors.square().mean()

    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="allocate memory"):
        warnings.simplefilter("error")
        run.optimizer.step(closure)
    assert_identical(run.snapshot(), before)


def test_a_failed_allocation_halves_the_chunks():
    x, sizes = variable(0.0), []
    optimizer = TRSQP([x], sampler=TensorSampler(torch.arange(64.0)), batch_size=64)

    def closure(batch):
        if len(batch[0]) > 20:
            exhaust_memory()
        sizes.append(len(batch[0]))
        return (x - batch[0]).square()

    solve(optimizer, closure)
    close(x, [31.5])
    assert max(sizes) <= 16


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("how", ["script", "trace"])
def test_the_buffers_inside_a_scripted_module_advance_once_a_step(how):
    (inputs, targets), ends = regression(), []
    plain = nn.Sequential(nn.Linear(3, 2), nn.Sequential(nn.BatchNorm1d(2)))
    twin = copy.deepcopy(plain)
    scripted = torch.jit.script(twin) if how == "script" else torch.jit.trace(twin, inputs)
    scripted.load_state_dict(plain.state_dict())
    for model in (plain, scripted):
        optimizer = TRSQP(model.parameters())
        for _ in range(3):
            optimizer.step(lambda: mse_loss(model(inputs), targets))
        ends.append(model.state_dict())
    assert ends[1]["1.0.num_batches_tracked"] == 3
    close(ends[1]["1.0.running_mean"], ends[0]["1.0.running_mean"])


@pytest.mark.parametrize("regime", ["exact", "network"])
def test_a_step_runs_inside_a_compiled_function(regime):
    run = Run(regime)
    step = torch.compile(lambda: run.optimizer.step(run.closure) + 1, backend="eager")
    for _ in range(3):
        assert step().item() == pytest.approx(run.optimizer.report.loss + 1)
    assert torch.equal(flat(run.model), flat(Run(regime).advance(3).model))


def test_hooks_see_and_may_change_the_whole_state():
    source, target, seen = Run("sampler").advance(2), Run("sampler"), []

    def renamed(old, new):
        return lambda _, saved: (
            {new if k == old else k: v for k, v in saved.items()} | {"state": {}}
        )

    source.optimizer.register_state_dict_post_hook(renamed("trsqp", "mine"), prepend=True)
    target.optimizer.register_load_state_dict_pre_hook(renamed("mine", "trsqp"))
    target.optimizer.register_load_state_dict_post_hook(lambda own: seen.append(own.report.step))
    saved = source.optimizer.state_dict()
    target.optimizer.load_state_dict(saved)
    assert "trsqp" not in saved and seen == [2]
    assert_identical(target.optimizer.state_dict()["trsqp"], saved["mine"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_resumes_from_disk(tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint import state_dict as states

    def state_of(run):
        names = "model_state_dict", "optim_state_dict"
        return dict(zip(names, states.get_state_dict(run.model, run.optimizer), strict=True))

    source, run = Run("network sampler"), Run("network sampler", seed=5)
    for own in (source, run):
        own.model[0].weight.requires_grad_(False)
    checkpoint.save(state_of(source.advance(3)), checkpoint_id=tmp_path)
    checkpoint.load(loaded := state_of(run), checkpoint_id=tmp_path)
    states.set_state_dict(run.model, run.optimizer, **loaded)
    assert torch.equal(flat(run.advance(2).model), flat(source.advance(2).model))
    assert run.optimizer.report.step == 5 and run.optimizer.param_groups[0]["lr"] == 1e12


SWITCHES = """
import os, torch
from torch_trsqp.runtime.modes import whole_float32

b = torch.backends
newer = hasattr(b, "fp32_precision")
older = [lambda: b.cuda.matmul.allow_tf32, lambda: b.cudnn.allow_tf32]
older += [torch.get_float32_matmul_precision]

def read(switch):
    try:
        return switch()
    except RuntimeError:
        return "raises"

def all_switches():
    leaves = (b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul) if newer else ()
    return [*map(read, older), *(leaf.fp32_precision for leaf in leaves)]

settings = ["", "b.cuda.matmul.allow_tf32 = True", "b.cudnn.allow_tf32 = False"]
settings += ["torch.set_float32_matmul_precision('medium')"]
settings += ["b.fp32_precision = 'tf32'", "b.cudnn.conv.fp32_precision = 'ieee'"] * newer
for setting in settings:
    if child := os.fork():  # since nothing puts the switches back as torch starts with them
        assert os.waitpid(child, 0)[1] == 0, setting
        continue
    exec(setting)
    before = all_switches()
    with whole_float32(torch.device("cuda")):
        inside = all_switches()
        assert not {True, "tf32", "bf16", "high", "medium"} & set(inside), inside
        assert all(old == "raises" for old, new in zip(before, inside) if new == "raises"), inside
        if before[1] != "raises" and "fp32" not in setting:  # it pins inherited values itself
            with b.cudnn.flags(enabled=False):
                pass
    assert all_switches() == before, (all_switches(), before)
    if setting == "b.fp32_precision = 'tf32'":
        b.fp32_precision = "ieee"
        assert set(all_switches()[3:]) == {"ieee"}, all_switches()
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.long
def test_short_products_are_switched_off_and_every_switch_is_put_back():
    subprocess.run([sys.executable, "-c", SWITCHES], check=True)
