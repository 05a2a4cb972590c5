"""A size that cannot fit is refused, with the size that would, before its memory is taken."""

import pytest
import torch
from torch import nn

from torch_trsqp import TRSQP, DatasetSampler, MeanSquare, PerSample, TensorSampler, per_point
from torch_trsqp.linalg.operators import thin_qr
from torch_trsqp.runtime import memory

from ..support import assert_identical, close, variable


def test_the_capacity_holds_what_is_in_use_and_is_finite():
    assert 2**28 < memory.capacity(torch.device("cpu")) < 2**50


def test_too_many_weights():
    x = torch.zeros(1).expand(10**13).requires_grad_()
    with pytest.raises(ValueError, match=r"weights in 6 copies.*At most [\d,]+ fit. Freeze"):
        TRSQP([x]).step(lambda: x[0])


def test_an_index_that_is_an_identifier():
    x = variable(1.0)
    optimizer = TRSQP([x])
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match="`index` of inequalities.*Number the samples from zero"):
        optimizer.step(lambda: (x @ x, None, PerSample(x - 2, torch.tensor([10**14]))))
    assert_identical((x.item(), optimizer.state_dict()), (1.0, before))


def test_a_batch_and_a_data_set_that_are_too_large():
    x, sizes = variable(1.0), []
    optimizer = TRSQP([x], sampler=lambda n: sizes.append(n) or torch.randn(n), batch_size=10**14)
    with pytest.raises(ValueError, match="samples in a batch.*Lower batch_size"):
        optimizer.step(lambda batch: (x - batch).square())
    assert max(sizes) < 100
    with pytest.raises(ValueError, match="shuffled rows.*Pass a function"):
        DatasetSampler(range(10**14))


@pytest.mark.parametrize("wide", ["layer", "result"])
def test_per_point_does_without_a_jacobian_that_cannot_fit(wide, monkeypatch):
    monkeypatch.setattr(memory, "MATRIX_BYTES", 0)
    monkeypatch.setattr(memory, "capacity", lambda _: 40_000)
    model = nn.Embedding(100, 1) if wide == "layer" else nn.Linear(1, 20)
    points = torch.arange(100) if wide == "layer" else torch.rand(100, 1)
    optimizer, warned = (
        TRSQP(model.parameters()),
        pytest.warns(UserWarning, match="slower.*At most"),
    )
    with warned, pytest.raises(ValueError, match="rows of a Jacobian.*Return a plain loss"):
        optimizer.step(lambda: MeanSquare(per_point(lambda m, z: m(z), model, points)))


def test_the_buffer_limit_of_mps_halves_the_chunks():
    x = variable(1.0)

    def closure(batch):
        if len(batch[0]) > 128:
            raise RuntimeError("Invalid buffer size: 18.00 GiB")
        return (x - batch[0]).square()

    optimizer = TRSQP([x], sampler=TensorSampler(torch.randn(512)))
    optimizer.step(closure)
    assert "128 samples at most" in " ".join(optimizer.report.events)


def test_mps_leaves_a_qr_to_the_host():
    class OnMps(torch.Tensor):
        is_mps, moved = True, []

        def cpu(self):
            self.moved.append(self.shape)
            return self.as_subclass(torch.Tensor)

    matrix = torch.randn(9, 2)
    close(torch.mm(*thin_qr(matrix.as_subclass(OnMps))), matrix)
    assert OnMps.moved == [(9, 2)]
