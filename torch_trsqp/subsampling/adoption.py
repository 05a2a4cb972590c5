"""Finding out whether a closure suits subsampled steps."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..autodiff.interception import Call, Calls, ordinary
from ..autodiff.per_point import PROBED_POINTS, spread_over
from ..linalg.operators import Operator
from ..linalg.projectors import DenseProjector
from ..linalg.rounding import SINGLE, epsilon, nonzero
from ..options import Options
from ..problem.batch import Piece
from ..problem.graph import Graph
from ..problem.mean_square import MeanSquare
from ..problem.outputs import Outputs, Returned, parse
from ..problem.problem import Problem
from ..runtime.internals import graph_clock, is_out_of_memory
from .terms import LOSS, Term, blocks_of, identified, joined

# With fewer weights an exact step, solved in their space, is as fast until the Jacobian is large.
MANY_WEIGHTS, MANY_POINTS, LARGE_JACOBIAN = 1500, 256, 800_000
FEWEST_WEIGHTS = 200  # a sample has at least so many rows, which then cost more than an exact step
FEW_CONSTRAINTS = 256  # rows that every step can afford to take
FEW_PLAIN_ROWS = 100  # each takes a backward pass
Probes = dict[int, Tensor | None]  # each large call's result on a few points, unless that failed
GraphOf = Callable[[Outputs], Graph]

NEEDS_ALL_POINTS = (
    "The function given to per_point does not give the same rows on a part of its points, so every "
    "step uses all of them, which is slow. Pass each tensor that has a row a point as an argument "
    "of per_point, and draw no random numbers in the function."
)
SLOW_TERMS = (
    "Steps are slowed by {}: a plain tensor takes a backward pass a row. If each row belongs to "
    "one point, use per_point, as in per_point(lambda net, z, u: net(z) - u, model, edge, values)."
)


class Findings(NamedTuple):
    terms: tuple[Term, ...]
    firm: bool
    precision: float
    slow: list[str]  # the names of large terms that are plain tensors


def fewest_points(options: Options, problem: Problem) -> int | str:
    """Those that a call of `per_point` needs for subsampling to pay, or why it never can."""
    parameters, weights = problem.parameters, len(problem.parameters.position)
    if options.solver not in ("auto", "subsampled"):
        return f"solver={options.solver!r} was given"
    if conflict := options.conflict_with("subsampled"):
        return f"{conflict} was given"
    if len(problem.parts) > 1:
        return "the batch comes in parts"
    if parameters.rates or parameters.decays:
        return "there is a weight decay, or the groups differ in lr"
    if any(parameter.is_complex() for parameter in parameters.tensors):
        return "some parameters are complex"
    if options.solver == "subsampled":
        return 1
    if weights >= MANY_WEIGHTS:
        return MANY_POINTS
    # A sampler's batch reaches that size only where noise has called for it.
    suits = weights >= FEWEST_WEIGHTS and problem.sampler is None
    return LARGE_JACOBIAN // weights if suits else "the model is small"


def scout(problem: Problem, piece: Piece, many: int, options: Options) -> Graph | Findings | str:
    """Call the closure. Unless it gives `per_point` `many` points, the result is its graph.

    If it does, only a few of them are evaluated, to find its terms or why it does not suit.
    """
    probes: Probes = {}

    def some_rows(call: Call) -> Tensor | None:
        if call.count < many:
            return None
        try:
            probes[call.number] = call.at(spread_over(call.count))
        except (RuntimeError, ValueError, IndexError) as error:
            if is_out_of_memory(error):
                raise
            probes[call.number] = None  # a real fault recurs on all the points
        return probes[call.number]

    calls = Calls(problem.parameters, some_rows)
    graph_of = partial(problem.graph_of, piece=piece, clock=graph_clock())
    with calls.intercepted():
        returned = problem.call(piece, problem.rewriting)
        if not any(problem.ranks.share(bool(probes))):
            return graph_of(problem.reformulate(parse(returned)))
        findings = _examine(returned, calls, probes, graph_of, options.solver == "auto")
        del returned
    everyone = problem.ranks.share(findings)
    if reasons := [reason for reason in everyone if isinstance(reason, str)]:
        return reasons[0]
    if not (terms := joined([findings.terms for findings in everyone])):
        return "the ranks return different terms"
    firm = options.method == "auto" and all(findings.firm for findings in everyone)
    return everyone[0]._replace(terms=terms, firm=firm)


def _examine(
    returned: Returned, calls: Calls, probes: Probes, graph_of: GraphOf, selective: bool
) -> Findings | str:
    """Put the closure, cut down to the probed points, through the checks of a step on all rows."""
    if any(getattr(own, "strict", None) is not None for own in returned.contents.declared.values()):
        return "an Expectation has a strict value"
    blocks = blocks_of(returned, calls)
    probed = [probes[b.call.number] for b in blocks if b.call and b.call.number in probes]
    if any(probe is None for probe in probed):
        warnings.warn(NEEDS_ALL_POINTS, stacklevel=2)
        return "the function given to per_point needs all its points"
    if not probed:
        return "the loss is not all MeanSquare, or no result of per_point is returned untouched"
    small = [probes.get(b.call.number, b.tensor) if b.call else ordinary(b.tensor) for b in blocks]
    pairs = [(b, tensor) for b, tensor in zip(blocks, small, strict=True) if tensor is not None]
    loss = copy.copy(returned.loss)
    assert isinstance(loss, MeanSquare)
    loss.squares = [(block.scale**2, tensor) for block, tensor in pairs if block.role == LOSS]
    constraints = [(block.name, tensor) for block, tensor in pairs if block.role != LOSS]
    graph = graph_of(parse(returned._replace(loss=loss, constraints=constraints)))
    precision = max(graph.loss_facts.precision, graph.constraint_facts.precision)
    if precision > SINGLE:
        return "the closure computes in half precision"

    terms = tuple(identified(blocks))
    plain = [(block, term) for block, term in zip(blocks, terms, strict=True) if not block.call]
    jacobian = graph.constraint_jacobian(verify=True)
    costly_rows = jacobian.costly_rows + graph.residual_jacobian(verify=True).costly_rows
    if costly_rows > sum(term.rows for _, term in plain):
        return "per_point has no fast Jacobian for this model"
    rows = sum(term.rows for term in terms if term.role != LOSS)
    few, all_plain = rows <= FEW_CONSTRAINTS, rows == jacobian.costly_rows
    independent = rows > 0 and (few or all_plain) and _independent(jacobian)
    if independent and not few and selective:  # norms, bounds and the like
        return "a projection meets these many independent constraints exactly"
    large = [block for block, term in plain if term.rows > FEW_PLAIN_ROWS]
    slow = [block.name for block in large if block.role == LOSS or not independent]
    return Findings(terms, independent and few, precision, list(dict.fromkeys(slow)))


def _independent(jacobian: Operator) -> bool:
    """Whether the rows are well conditioned, apart from any that repeat."""
    # A few rows of a boundary show that they are not, and spare a wide network an SVD of them all.
    for count in sorted({min(jacobian.height, most) for most in (PROBED_POINTS, FEW_CONSTRAINTS)}):
        rows = jacobian.rows(jacobian.row_numbers()[:count] * jacobian.height // count)
        rows = rows / nonzero(rows.norm(dim=1, keepdim=True))
        if not DenseProjector(rows, jacobian.support, epsilon(rows)).well_conditioned:
            return False
    return True
