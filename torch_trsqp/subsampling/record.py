"""What the subsampled solver keeps between steps: its penalty parameters and its sample size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.rounding import nonzero
from ..runtime.change import Part
from ..runtime.device import MATRIX_BYTES
from ..steps.capacity import NEARLY
from .adoption import Findings
from .candidates import CandidateSet
from .reservoir import Reservoir
from .step import StepMemory
from .terms import LOSS, Term

FIRST_FACTOR = 3.0  # errors in the conditions spread over the whole domain, so they count for more
# The bounds of the first tilt, and the factor a step by which it goes. Tuned on Helmholtz's
# equation with a sine network, and on reaction and convection.
SOFTEST, HARDEST, LEVELLING = 0.03, 1000.0, 3.0
LEARNT = 0.01  # of the zero function's merit: a network under it is in no danger of going there
PULL = 0.2  # of the last step's length. On sine networks, more prolonged the first plateau.
NEWS = 0.1  # the weight of one step's traces, which are noisy
# The penalty term is kept between these shares of the loss. Below, the constraints can be met
# more closely at no cost. Above, the fit is being traded for them.
LEAST_SHARE, MOST_SHARE = 0.01, 1.0
STALLED_SHARE = 0.2  # the least once the loss has stopped falling, short of the L-curve's corner
GROWTH = 1.2  # a step, so that the weights keep up with the merit function
# Powers of 1 / ε. With the first, firm rows give way so little that corrections can meet them. The
# second caps the factor, and keeps the loss well above the rounding of the constraints.
FIRM_FACTOR, MOST_FACTOR = 0.25, 0.4
FEWEST_ROWS = 200  # below this a step's time is Python's, not the rows'
# The same on a GPU, where it is the time to launch the kernels. Measured on an H100. So that they
# stay a sample, they are at most this share of all the rows.
FEWEST_ON_A_GPU, SAMPLED_SHARE = 1024, 0.25
FEWEST_AFFORDABLE = 50  # allowed whatever the memory budget says
MOST_ROWS = 3072  # a step holds several square matrices of this order
OVERSAMPLING = 1.6  # rows for each effective dimension. At one, a step fits only its own rows.
CARRY_OVER = 0.1  # the least share of a step's reduction that should hold on other rows too
SHORT_DRAW = 0.9  # a draw with a smaller share of the rows asked for has run out of points
STALL = 2.5  # noise that calls for so many times the rows is no passing matter
RESPONSE = 0.3  # how fast the rows follow either rule
ENDLESS_ROWS = 8 * MOST_ROWS  # what counts as all the rows, where the points keep changing
# Of the weights' norm. A run with longer steps is far from its end, whatever rows it needs: on a
# network's first plateau, noise calls for them all.
SETTLED = 0.01
ROUNDING_MARGIN = 100  # over the merit that rounding the weights alone would leave


@dataclass(frozen=True)
class PenaltyParameters:
    """In f + Σ weight ‖c‖², a term's weight is `factor` times its `balance` with the loss's trace.

    If the constraints are `firm`, they are few and independent, so every step takes them all.
    Once the factor has risen to its limit, every step meets them too. Others begin with a `tilt`,
    a further factor that goes to one. Until the network has learnt, `trivial` has each term's sum
    of squares for the zero function.
    """

    balance: tuple[float, ...]
    firm: bool
    factor: float = 1.0
    tilt: float = 1.0
    trivial: tuple[float, ...] = ()

    @classmethod
    def unbalanced(cls, terms: Sequence[Term], firm: bool) -> "PenaltyParameters":
        return cls((0.0,) * len(terms), firm)

    def weights(self, terms: Sequence[Term]) -> list[float]:
        factor = FIRST_FACTOR * self.factor * self.tilt
        pairs = zip(terms, self.balance, strict=True)
        return [1.0 if term.role == LOSS else factor * balance for term, balance in pairs]

    def _parts(self, terms: Sequence[Term], squares: Sequence[float]) -> tuple[float, float]:
        """The loss and the penalty, from each term's sum of squares."""
        parts = [weight * own for weight, own in zip(self.weights(terms), squares, strict=True)]
        losses = [term.role for term in terms].count(LOSS)
        return sum(parts[:losses]), sum(parts[losses:])

    def tilted(
        self, terms: Sequence[Term], squares: Sequence[float], at_zero: Sequence[float]
    ) -> "PenaltyParameters":
        """For the first step: favour the side that the zero function fails, by the sums `at_zero`.

        The quickest way to meet the other is to switch the network off, which it seldom undoes.
        """
        loss, penalty = self._parts(terms, at_zero)
        if not 0 < LEARNT * (loss + penalty) < sum(self._parts(terms, squares)):
            return self
        tilt = (penalty / loss) ** 0.5 if loss else math.inf
        return replace(self, tilt=min(HARDEST, max(SOFTEST, tilt)), trivial=tuple(at_zero))

    def levelled(self, terms: Sequence[Term], loss: float, penalty: float) -> "PenaltyParameters":
        """Hard conditions have soon shaped the network. Soft ones wait until it has learnt."""
        if self.tilt > 1:
            return replace(self, tilt=max(1.0, self.tilt / LEVELLING))
        if not self.trivial:
            return self
        at_zero = self._parts(terms, self.trivial)
        if self.tilt == 1:
            return replace(self, trivial=()) if loss + penalty < LEARNT * sum(at_zero) else self
        if self.factor * self.tilt >= 1:  # the loss has a floor, and the factor has made up for it
            return replace(self, factor=self.factor * self.tilt, tilt=1.0, trivial=())
        learnt = loss < LEARNT * at_zero[0]
        return replace(self, tilt=min(1.0, self.tilt * LEVELLING)) if learnt else self

    def is_binding(self, precision: float) -> bool:
        return self.firm and self.factor >= precision**-FIRM_FACTOR

    def stiffened(
        self, terms: Sequence[Term], squares: Sequence[float], precision: float
    ) -> "PenaltyParameters":
        """Raise the factor as fast as firm rows are met. `squares` has each term's sum of squares.

        A penalty that dwarfed the loss would accept any step towards the constraints, whatever it
        did to the loss, and such steps saturate the activations.
        """
        if not self.firm:
            return self
        loss, penalty = self._parts(terms, squares)
        factor = max(GROWTH, MOST_SHARE * loss / penalty) if penalty else math.inf
        return replace(self, factor=min(factor * self.factor, precision**-FIRM_FACTOR))

    def balanced(self, terms: Sequence[Term], traces: Sequence[float]) -> "PenaltyParameters":
        """`traces` are those of each term's Gauss-Newton matrix, before it is weighted."""
        losses = [trace for term, trace in zip(terms, traces, strict=True) if term.role == LOSS]
        share = sum(losses) / max(1, len(terms) - len(losses))
        balance = []
        for old, trace in zip(self.balance, traces, strict=True):
            new = share / trace if share and trace else old
            balance.append(old * (new / old) ** NEWS if old else new)
        return replace(self, balance=tuple(balance))

    def after_step(
        self, loss: float, penalty: float, distance: float, stalled: bool, precision: float
    ) -> "PenaltyParameters":
        """`loss` and `penalty` are the merit's two terms, and `distance` is as in `Capacity`.

        A run that has `stalled` far from feasibility has a loss that opposes the constraints.
        """
        if self.firm or not penalty:
            return self
        pressing = stalled and (distance > NEARLY or penalty < STALLED_SHARE * loss)
        if pressing or penalty < LEAST_SHARE * loss:
            return replace(self, factor=min(GROWTH * self.factor, precision**-MOST_FACTOR))
        if penalty > MOST_SHARE * loss:
            return replace(self, factor=max(self.factor / GROWTH, 1.0))
        return self


@dataclass(frozen=True)
class SampleSize:
    """The rows that the effective dimension calls for, and those that noise does.

    Where the residuals cannot vanish, a sample has a minimum of its own. A step's reduction then
    stops carrying over, and `against_noise` grows until it reaches all the rows.
    """

    for_dimension: float = FEWEST_ROWS
    against_noise: float = FEWEST_ROWS
    affordable: int = MOST_ROWS

    @property
    def rows(self) -> float:
        return min(self.affordable, max(self.for_dimension, self.against_noise))

    @property
    def stalled(self) -> bool:
        return self.against_noise > STALL * self.for_dimension

    def most_dimensions(self, drawn: int) -> float:
        """The effective dimension that `drawn` rows can speak for, if no more are to be had."""
        if drawn > SHORT_DRAW * self.rows and self.rows < self.affordable:
            return math.inf
        return drawn / OVERSAMPLING * min(1.0, self.affordable / self.against_noise)

    def after_step(
        self, dimension: float, carried_over: float, row_bytes: float, hold: bool, free: float = 0
    ) -> "SampleSize":
        """`hold` puts off more rows against noise, while something cheaper is being tried.

        So many rows are `free`, in that fewer would take as long.
        """
        wanted = max(FEWEST_ROWS, free, OVERSAMPLING * dimension)
        shortfall = max(-1.0, min(0.0 if hold else 1.0, CARRY_OVER - carried_over))
        start = max(self.against_noise, self.rows) if shortfall > 0 else self.against_noise
        return SampleSize(
            self.for_dimension + RESPONSE * (wanted - self.for_dimension),
            max(FEWEST_ROWS, start * math.exp(RESPONSE * shortfall)),
            max(FEWEST_AFFORDABLE, min(MOST_ROWS, int(MATRIX_BYTES / row_bytes))),
        )


@dataclass(frozen=True)
class AllRows:
    """From the step `since`, subsampling was found not to pay."""

    since: int


@dataclass(frozen=True)
class Subsampling(Part):
    """`precision` is the closure's coarsest ε.

    `anchor` is the weights at the last refresh, and `origin` those at which learning began.
    """

    candidates: CandidateSet
    penalty: PenaltyParameters
    size_rule: SampleSize
    memory: StepMemory
    precision: float
    anchor: Tensor | None = None
    reservoir: Reservoir | None = None
    origin: Tensor | None = None

    @classmethod
    def of(cls, findings: Findings, like: Tensor, earlier: object) -> "Subsampling":
        """For new terms. The sample size and the damping go on from an `earlier` record."""
        terms, firm, precision, _ = findings
        size_rule = earlier.size_rule if isinstance(earlier, cls) else SampleSize()
        memory = earlier.memory if isinstance(earlier, cls) else StepMemory()
        penalty = PenaltyParameters.unbalanced(terms, firm)
        return cls(CandidateSet.empty(terms, like), penalty, size_rule, memory, precision)

    @property
    def has_new_points(self) -> bool:
        return self.candidates.moving or self.reservoir is not None

    @property
    def wants_all_rows(self) -> bool:
        rows = sum(term.rows for term in self.candidates.terms)
        wanted = max(self.size_rule.rows, self.size_rule.against_noise)
        return wanted >= max(rows, ENDLESS_ROWS * self.has_new_points)

    def free_rows(self, device: torch.device) -> float:
        rows = sum(term.rows for term in self.candidates.terms)
        return min(FEWEST_ON_A_GPU, SAMPLED_SHARE * rows) if device.type == "cuda" else 0

    def pulled_back(self, position: Tensor) -> "Subsampling":
        """Until the network has learnt, lean the momentum towards the `origin`.

        So early, the steps are mostly the draws' noise. They would add up to large weights, and a
        rough function that later steps refine only slowly, or that jumps between the points.
        """
        if not self.penalty.trivial:
            return replace(self, origin=None)
        if self.origin is None:
            return replace(self, origin=position)
        if (momentum := self.memory.momentum) is None:
            return self
        back = self.origin - position
        share = PULL * (momentum.norm() / nonzero(back.norm())).clamp(max=1)
        return replace(self, memory=replace(self.memory, momentum=momentum + share * back))

    def moved(self) -> "Subsampling":
        """After something else than a step has changed the weights."""
        return replace(self, memory=replace(self.memory, momentum=None), anchor=None, origin=None)

    def retreated(self) -> "Subsampling":
        candidates = replace(self.candidates, due=0)
        return replace(self, candidates=candidates, memory=self.memory.retreated(), anchor=None)

    def for_another_problem(self) -> "Subsampling":
        return replace(self.moved(), candidates=replace(self.candidates, due=0), reservoir=None)

    def rescheduled(self, factor: float) -> "Subsampling":
        radius = self.memory.radius
        return replace(self, memory=replace(self.memory, radius=radius and factor * radius))

    def needs_all_rows(self, merit: float, trace: float, length: float, width: int) -> str | None:
        """The reason. `trace` is that of the merit's Hessian, at `width` weights of that norm."""
        step = self.memory.momentum
        if self.wants_all_rows and (step is None or step.norm() <= SETTLED * max(1.0, length)):
            return "its sample would have to be all the rows"
        if merit <= ROUNDING_MARGIN * ((self.precision * length) ** 2 * trace / width):
            return "the residuals are down to rounding"
        collapsed = (self.memory.damping or 0) * self.precision**0.5 > trace
        return "no step on a sample is accepted" if collapsed else None
