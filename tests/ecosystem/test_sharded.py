"""`fully_shard` on two gloo ranks, beside one process. This file is also the ranks' program."""

import copy
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.functional import mse_loss
from torch.utils._pytree import tree_leaves

from tests.ranks import finish, launch
from tests.support import close, long
from torch_trsqp import TRSQP, Expectation, PerSample, TensorSampler

pytestmark = [
    pytest.mark.filterwarnings("ignore:torch.distributed is"),
    pytest.mark.skipif(not hasattr(torch.cpu.Stream, "record_event"), reason="no FSDP2 on the CPU"),
]
BATCH, STEPS, SAVED_AT = 32, 8, 5
EXACT = {
    "rows": lambda net: (net[2].weight.square().sum(1) - 1,),
    "columns": lambda net: (net[0].weight.square().sum(0) - 2, net[-1].weight.square().sum() - 0.2),
    "orthogonal": lambda net: (net[0].weight.T @ net[0].weight - torch.eye(6),),
    "bounds": lambda net: (None, net[0].weight - 0.3),
}
# The first are those whose steps draw nothing, and so are the very same on any number of ranks.
ALIKE = "rows", "columns", "tensors", "parts", "groups"
FEW, OTHERS = ("rows", "orthogonal", "budgets"), ("columns", "bounds", "tensors", "parts", "groups")


class Job:
    """Its sides are odd, and the last layer has one row, so that the shards are uneven or empty."""

    def __init__(self, case, mesh=None, **sharding):
        torch.manual_seed(0)
        layers = nn.Linear(6, 33), nn.Tanh(), nn.Linear(33, 33), nn.Tanh(), nn.Linear(33, 33)
        self.case, self.net = case, nn.Sequential(*layers, nn.LayerNorm(33), nn.Linear(33, 1))
        self.inputs = torch.randn(512, 6)
        self.targets = (self.inputs[:, :1] * self.inputs[:, 1:2]).tanh() + self.inputs[:, 2:3]
        self.own = slice(None) if mesh is None else slice(mesh.get_local_rank(), None, mesh.size())
        for module in () if mesh is None else (self.net[2], self.net[4], self.net):
            fully_shard(module, mesh=mesh, **sharding)
        groups = [{"params": self.net[:3].parameters()}, {"params": self.net[3:].parameters()}]
        groups[1] |= {"lr": 50, "weight_decay": 1e-2} if case == "groups" else {}
        self.optimizer = TRSQP(groups, lr=100 if case == "groups" else None)

    def exact(self):
        return EXACT.get(self.case, EXACT["rows"])(self.net)

    def closure(self, rows):
        outputs = self.net(self.inputs[rows]).to(self.targets.dtype)
        loss, count = mse_loss(outputs, self.targets[rows]), len(self.exact())
        slots = [lambda n=n: self.exact()[n] for n in range(count)]
        if self.case == "budgets":
            size = Expectation(self.net[0].weight.square().sum() / 200 - 0.04)
            limits = {
                "mean": Expectation(outputs.mean() + 0.3),
                "cap": PerSample(outputs - 2, rows),
            }
            slots.append(limits | {"size": size})
        return loss, *(self.exact() if self.case == "tensors" else slots)

    def advance(self, steps):
        for _ in range(steps):
            done = self.optimizer.report.step if self.optimizer.report else 0
            rows = (torch.arange(BATCH)[self.own] + BATCH * done) % len(self.inputs)
            self.optimizer.step(self.closure, batches=rows.chunk(1 + (self.case == "parts")))
        return self

    @torch.no_grad()
    def outcome(self):
        weights = torch.cat([whole(own).flatten() for own in self.net.parameters()])
        equalities, inequalities = (*self.rows(), None)[:2]
        excesses = [0.0 if equalities is None else equalities.abs().max().item()]
        excesses += [] if inequalities is None else [inequalities.max().item()]
        outputs = self.net(self.inputs)
        figures = {"loss": mse_loss(outputs, self.targets).item(), "mean": outputs.mean().item()}
        return figures | {"weights": weights, "violation": max(excesses), "held": self.held()}

    def rows(self):
        gathered = [type("Layer", (), {"weight": whole(own.weight)}) for own in self.net[::2]]
        return EXACT.get(self.case, EXACT["rows"])([own for own in gathered for _ in range(2)])

    def held(self):
        leaves = tree_leaves(self.optimizer.state_dict())
        own = (leaf.to_local() if isinstance(leaf, DTensor) else leaf for leaf in leaves)
        return sum({id(leaf): leaf.nbytes for leaf in list(own) if torch.is_tensor(leaf)}.values())

    def state(self):
        return dict(
            zip(("net", "optimizer"), get_state_dict(self.net, self.optimizer), strict=True)
        )

    def loaded(self, folder):
        dcp.load(state := self.state(), checkpoint_id=folder)
        return self.given(state)

    def given(self, state):
        parts = {"model_state_dict": state["net"], "optim_state_dict": state["optimizer"]}
        set_state_dict(self.net, self.optimizer, **parts)
        assert self.optimizer.report.step == SAVED_AT
        return self


def whole(tensor):
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def refusals(mesh):
    job = Job("rows", mesh)
    others = {"solver": "sqp"}, {"rules": "storm"}, {"hessian": "exact"}, {"solver": "subsampled"}
    for options in others:
        with pytest.raises(ValueError, match="Only the projected solver takes sharded"):
            TRSQP(job.net.parameters(), **options)
    with pytest.raises(ValueError, match="A sampler cannot serve sharded"):
        TRSQP(job.net.parameters(), sampler=TensorSampler(job.inputs))
    with pytest.raises(ValueError, match="Drop process_group"):
        TRSQP(job.net.parameters(), process_group=False)
    with pytest.raises(ValueError, match="on the root module too"):
        TRSQP([*job.net.parameters(), torch.ones(2, requires_grad=True)])
    with pytest.raises(ValueError, match="were not sharded"):
        plain = TRSQP(Job("rows").net.parameters(), process_group=False)
        plain.step(lambda: sum(own.square().sum() for own in plain.param_groups[0]["params"]))
        TRSQP(job.net.parameters()).load_state_dict(plain.state_dict())
    before = job.advance(2).outcome()["weights"]
    with pytest.raises(ValueError, match="from the weights alone"):
        for _ in range(2):
            job.optimizer.step(
                lambda: (job.net(job.inputs).mean(), lambda: job.net(job.inputs[:1]))
            )
    job.net.reshard()
    assert torch.equal(job.outcome()["weights"], before)


def resumptions(mesh, folder):
    job = Job("rows", mesh).advance(SAVED_AT)
    dcp.save(job.state(), checkpoint_id=folder)
    own, weights = copy.deepcopy((job.optimizer.state_dict(), job.net.state_dict()))
    assert any(
        "are sharded" in line for line in Job("rows", mesh).advance(1).optimizer.report.events
    )
    by_rank = Job("rows", mesh)
    by_rank.net.load_state_dict(weights), by_rank.optimizer.load_state_dict(own)
    jobs = job, by_rank, Job("rows", mesh).loaded(folder)
    unbroken, *resumed = (job.advance(STEPS - SAVED_AT).outcome()["weights"] for job in jobs)
    assert all(torch.equal(unbroken, other) for other in resumed)


@pytest.mark.parametrize("which", ["few", *long("others")])
def test_two_ranks_train_their_shards_as_one_process_does(which, tmp_path):
    first, second = launch(__name__, tmp_path, which)
    for (case, steps), found in first.items():
        alone = Job(case).advance(steps).outcome()
        assert torch.equal(found["weights"], second[case, steps]["weights"]), case
        assert found["violation"] < 1e-11, case
        assert found["held"] < 0.6 * alone["held"], case
        if case in ALIKE:
            close(found["weights"], alone["weights"], 1e-7)
        assert found["loss"] == pytest.approx(alone["loss"], rel=0.2), case
        assert steps == STEPS or found["loss"] < Job(case).outcome()["loss"] / 2, case
        assert case != "budgets" or found["mean"] < -0.15, found["mean"]
    if which == "few":
        check_resumption_on_one(tmp_path, first["rows", STEPS]["weights"])


def check_resumption_on_one(folder, unbroken):
    def end_of(job):
        return job.advance(STEPS - SAVED_AT).outcome()["weights"]

    dcp_to_torch_save(folder / "saved", folder / "whole.pt")
    close(end_of(Job("rows").given(torch.load(folder / "whole.pt"))), unbroken, 1e-7)
    with pytest.warns(UserWarning, match="start afresh"):
        job = Job("rows").loaded(folder / "saved")
    start = job.outcome()["weights"]
    assert (end_of(job) - unbroken).norm() < (start - unbroken).norm()
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        close(
            end_of(Job("rows", init_device_mesh("cpu", (1,))).loaded(folder / "saved")),
            unbroken,
            1e-7,
        )
    finally:
        dist.destroy_process_group()


def in_mixed_precision(mesh):
    torch.set_default_dtype(torch.float32)
    job = Job("rows", mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16, torch.float32))
    start = job.advance(1).optimizer.report.loss
    found = job.advance(30).outcome()
    assert found["violation"] < 1e-5 and found["loss"] < start / 4


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    mesh, few = init_device_mesh("cpu", (2,)), sys.argv[2] == "few"
    cases = [(case, STEPS) for case in (FEW if few else OTHERS)]
    cases += [] if few else [("orthogonal", 40), ("budgets", 40)]
    found = {(case, steps): Job(case, mesh).advance(steps).outcome() for case, steps in cases}
    if few:
        resumptions(mesh, Path(sys.argv[1]) / "saved")
    else:
        refusals(mesh)
        in_mixed_precision(mesh)
    finish(found)
