"""What `torch_trsqp/runtime/internals.py` assumes of torch. After an upgrade, mend these first."""

import threading

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from torch_trsqp import TRSQP
from torch_trsqp.runtime import internals, shards

from ..support import variable


def name_of(result):
    return type(result.grad_fn).__name__


@pytest.mark.parametrize(
    "table",
    [
        *("KINKED", "KINKED_IN_PLACES", "ALIASING", "REARRANGING", "GROUPING", "CONTRACTING"),
        *("RESHAPING", "BROADCASTING", "PRODUCTS"),
    ],
)
def test_each_name_in_a_table_begins_that_of_a_node(table):
    nodes = dir(torch._C._functions)
    assert [n for n in getattr(internals, table) if not any(o.startswith(n) for o in nodes)] == []


def test_the_special_nodes_have_their_names():
    x = torch.randn(1, 2, 4, 8, dtype=torch.float32, requires_grad=True)
    ((leaf, _),) = x.neg().grad_fn.next_functions
    assert type(leaf).__name__ == internals.LEAF and leaf.variable is x
    assert name_of(checkpoint(torch.sin, x, use_reentrant=True)) == internals.REENTRANT
    assert name_of(x.half()).startswith(internals.CASTING)
    assert name_of(functional.scaled_dot_product_attention(x, x, x)).startswith(internals.FUSED)
    assert name_of(torch.compile(torch.sin, backend="aot_eager")(x)).startswith(internals.COMPILED)


def test_each_thread_numbers_its_nodes_in_order():
    clock, x, elsewhere = internals.graph_clock(), variable(1.0), []
    assert [internals.made_at(x.neg().grad_fn) for _ in range(2)] == [clock, clock + 1]
    thread = threading.Thread(target=lambda: elsewhere.append(internals.graph_clock()))
    thread.start()
    thread.join()
    assert elsewhere == [0]


def test_a_node_knows_its_results_and_what_it_saved():
    x = torch.diag(variable(1.0, 3.0))
    (result,) = internals.results_of(x.half().grad_fn)
    assert (tuple(result.shape), result.dtype) == ((2, 2), torch.float16)
    assert [internals.summed_dimensions(y.grad_fn) for y in (x.sum(0), x.mean(1), x.neg())] == [
        (0,),
        (1,),
        (),
    ]
    assert [internals.order_of_norm(y.grad_fn) for y in (x.norm(1), x.norm(), -x)] == [1, 2, None]
    for values in (torch.linalg.eigvalsh(x), torch.linalg.svdvals(x)):
        spectrum = internals.spectrum_of(values.grad_fn)
        assert sorted(spectrum.tolist()) == [1, 3] and spectrum.requires_grad


def test_a_products_node_has_its_other_factor():
    a, b = (torch.randn(3, 3, requires_grad=True) for _ in range(2))
    for node, first in ((a @ b).grad_fn, 0), (torch.addmm(a[0], a, b).grad_fn, 1):
        found = [internals.product_at(node, first + place) for place in range(2)]
        assert [(other.tolist(), left) for other, left in found] == [
            (b.tolist(), False),
            (a.tolist(), True),
        ]


def test_a_node_called_by_hand_does_not_sum_what_was_broadcast():
    scale, points = variable(2.0), torch.rand(5, 3)
    found = internals.before_summing((scale * points).grad_fn, 0, torch.ones(5, 3))
    assert torch.equal(found, points)


def test_a_permutation_is_an_alias_only_if_it_keeps_or_transposes_the_entries():
    x = torch.randn(2, 1, 3, 4, requires_grad=True)
    results = x.transpose(0, 1), x[0].transpose(-1, -2), x.permute(3, 1, 0, 2), x.view(-1), x[0]
    assert [internals.is_alias(y.grad_fn) for y in results] == [True, True, False, True, False]


def test_a_change_in_place_raises_the_version_unless_it_is_through_data():
    x = torch.ones(2)
    before = internals.version_of(x)
    x.data.add_(1)
    assert internals.version_of(x) == before < internals.version_of(x.add_(1))


def test_a_subclass_can_have_a_shape_and_no_entries():
    class Hollow(torch.Tensor):
        __torch_dispatch__ = classmethod(lambda *_, **__: None)

    tensor = internals.without_storage(Hollow, (2**20, 2**20), (torch.float32, "cpu"))
    assert isinstance(tensor, Hollow) and tensor.shape == (2**20, 2**20)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("scripted", [False, True])
def test_a_buffer_can_be_replaced(scripted):
    layer, new = nn.BatchNorm1d(2), torch.ones(2)
    assert internals.is_batch_norm(layer) and internals.is_batch_norm(nn.SyncBatchNorm(2))
    layer = torch.jit.script(layer) if scripted else layer
    internals.buffers_of(layer)["running_mean"] = new
    assert layer.running_mean is new and len(list(internals.buffers_of(layer).items())) == 3


def test_a_global_hook_fires_under_any_key(monkeypatch):
    seen, layer = [], nn.Tanh()
    monkeypatch.setitem(internals.global_forward_hooks(), -7, lambda own, _: seen.append(own))
    layer(torch.ones(1))
    assert seen == [layer]


def test_trees_are_taken_apart_and_put_together():
    tree = {"a": [torch.ones(1), ("name", 2)]}
    leaves, structure = internals.tree_flatten(tree, is_leaf=lambda node: isinstance(node, tuple))
    assert len(leaves) == 2 and internals.tree_unflatten(leaves, structure) == tree
    assert internals.tree_map_only(int, str, tree)["a"][1] == ("name", "2")


def test_the_complaints_about_fused_code_are_known():
    x = torch.randn(1, 2, 4, 8, dtype=torch.float32, requires_grad=True)
    compiled = torch.compile(torch.sin, backend="aot_eager")
    for result in (functional.scaled_dot_product_attention(x, x, x), compiled(x)):
        with pytest.raises(RuntimeError) as caught:
            (slope,) = torch.autograd.grad(result.square().sum(), x, create_graph=True)
            slope.sum().backward()
        assert internals.blames_fusion(caught.value), caught.value
    with pytest.raises(Exception, match="no code") as caught:
        torch.compile(torch.cos, backend=lambda *_: exec("raise OSError('no code')"))(x)
    assert internals.blames_fusion(caught.value)


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "CUDA error: out of memory",
        "MPS backend out of memory (MPS allocated: 9 GB)",
    ],
)
def test_the_complaints_about_memory_are_known(message):
    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**60, dtype=torch.uint8, device="cpu")
    assert internals.is_out_of_memory(caught.value), caught.value
    assert internals.is_out_of_memory(RuntimeError(message))
    assert not internals.is_out_of_memory(RuntimeError("derivative for sign is not implemented"))


def test_a_scaler_asks_the_optimizer_before_it_steps(device):
    x, scaler = variable(1.0), torch.amp.GradScaler(device.type)
    optimizer = TRSQP([x])
    scaler.scale(x.sum())
    with pytest.raises(RuntimeError, match="Drop the GradScaler"):
        scaler.step(optimizer, x.sum)
    optimizer.step(x.sum)
    assert optimizer.report.step == 1


def test_sharded_parameters_carry_their_marks():
    from torch.distributed.fsdp._common_utils import _set_fsdp_flattened
    from torch.distributed.tensor import DTensor

    parameter = variable(1.0)
    assert shards.is_sharded(DTensor) and not internals.is_flat_parameter(parameter)
    _set_fsdp_flattened(parameter)
    with pytest.raises(ValueError, match="FSDP1"):
        TRSQP([parameter])


def test_the_operations_on_lists_are_those_on_each():
    targets = [torch.zeros(2), torch.zeros(3, 2).T, torch.zeros(1, dtype=torch.bfloat16)]
    sources = [torch.tensor([3.0, 4.0]), torch.ones(2, 3), torch.ones(1)]
    internals.copy_each_(targets, sources)
    internals.add_each_(targets, sources)
    assert all(own.eq(2 * source).all() for own, source in zip(targets, sources, strict=True))
    assert internals.norm_of_each(sources).tolist() == pytest.approx([5, 6**0.5, 1])


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_a_normed_weight_shows_in_its_name(norm):
    names = dict(norm(nn.Linear(2, 2)).named_parameters())
    assert sum(map(internals.is_normed_weight, names)) == 1
