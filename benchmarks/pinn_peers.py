"""The second-order peers for PINNs: self-scaled Broyden, and Levenberg-Marquardt on batches."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from . import peers
from .pinn_problems import Pinn
from .pinn_real_size import Dirichlet

ADAM_STEPS = 2000  # before self-scaled Broyden, and in no more than a third of the time
ROWS = 1000  # of a Levenberg-Marquardt step, as in its makers' example of a curve fit


def adam_then_broyden(
    model: nn.Module, terms: peers.Terms, weight: float, sample: peers.Terms
) -> peers.Step:
    """A penalty loss, by Adam on a `sample` and then by scimba's `SSBroyden` on all points."""
    dtype = torch.get_default_dtype()
    from scimba_torch.optimizers.ssbroyden import SSBroyden  # which changes torch's defaults

    torch.set_default_dtype(dtype)
    torch.set_default_device(None)
    with next(model.parameters()).device:
        broyden = SSBroyden(model.parameters(), method="ssbroyden")
    adam, taken = torch.optim.Adam(model.parameters(), 2e-3), 0

    def step(progress: float) -> None:
        nonlocal taken
        taken += 1
        if taken <= ADAM_STEPS and progress < 1 / 3:
            adam.step(peers.penalty_closure(model, sample, weight))
        else:
            broyden.step(peers.penalty_closure(model, terms, weight))

    return step


class _Residuals(nn.Module):
    """A sample is an interior point and a boundary point, and its residuals are those of both.

    The library differentiates by `vmap`, under which an equation cannot call `autograd.grad`. So
    the equation is traced at one point, into plain operations on the weights.
    """

    def __init__(self, problem: Pinn, weight: float) -> None:
        super().__init__()
        self.model, names = problem.model, [name for name, _ in problem.model.named_parameters()]

        def at_point(weights: list[Tensor], z: Tensor) -> Tensor:
            own = dict(zip(names, weights, strict=True))
            network = partial(torch.func.functional_call, self.model, own)
            return problem.equation(network, z[None]).flatten()

        traced = make_fx(at_point)(list(self.model.parameters()), problem.interior[0])
        detach = torch.ops.aten.detach.default
        for node in traced.graph.find_nodes(op="call_function", target=detach):
            node.replace_all_uses_with(node.args[0])  # autograd's own, of the tensors that it saves
        traced.graph.eliminate_dead_code()
        traced.recompile()
        self._equation, self._weight = torch.vmap(traced, (None, 0)), weight

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        z, edge, values = batch["z"], batch["edge"], batch["values"]
        inside = self._equation(list(self.model.parameters()), z)
        misfit = self.model(edge)[:, : values.shape[1]] - values
        balance = self._weight * inside.shape[1] / misfit.shape[1]
        return torch.cat([inside, balance**0.5 * misfit], 1)


def levenberg_marquardt(problem: Pinn, weight: float) -> peers.Step:
    """The same penalty loss, by `torch-levenberg-marquardt` on a new batch at each step."""
    import torch_levenberg_marquardt as tlm

    if not isinstance(problem.conditions, Dirichlet):
        raise ValueError("Levenberg-Marquardt is set up only for problems with boundary values.")
    edge, values = problem.conditions

    def batch(count: int) -> dict[str, Tensor]:
        inside, picks = (torch.randint(len(own), [count]) for own in (problem.interior, edge))
        return {"z": problem.interior[inside], "edge": edge[picks], "values": values[picks]}

    residuals = _Residuals(problem, weight)
    columns = residuals(batch(1)).shape[1]
    trainer = tlm.training.LevenbergMarquardtModule(residuals, tlm.loss.MSELoss())
    count = ROWS // columns

    def step(_: float) -> None:
        trainer.training_step(batch(count), edge.new_zeros(count, columns))

    return step
