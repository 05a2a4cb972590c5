"""The multipliers of the constraints that are terms of the loss, and those terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..autodiff.per_point import recipe_of
from ..problem import layout
from ..problem.declarations import Expectation
from ..problem.outputs import Outputs, freed, join
from ..problem.relaxed import Relaxed, SampleRows
from .expectations import Expectations
from .samples import SampleMultipliers


@dataclass(frozen=True)
class Relaxation:
    """It has lasted so many `steps`, and next measures its slopes after `due` of them."""

    means: Expectations | None = None
    samples: dict[str, SampleMultipliers] = field(default_factory=dict)
    steps: int = 0
    due: int = 0

    def multipliers(self) -> dict[str, Tensor]:
        found = {name: own.latest for name, own in self.samples.items() if own.latest is not None}
        if self.means is None:
            return found
        spans, rows = layout.spans(self.means.slots), self.means.reported
        return found | {n: layout.shaped(leaf, rows[span]) for n, (span, leaf) in spans.items()}

    def added(
        self,
        outputs: Outputs,
        means: Mapping[str, Tensor],
        samples: Mapping[str, SampleRows],
        like: Tensor,
    ) -> Outputs:
        """`outputs` with the terms of these blocks in the loss."""
        loss, squares = outputs.loss.to(like), [] if means else list(outputs.squares)
        values = strict = present = like.new_zeros(0)
        if means:
            rows, strict, present = _mean_rows(means, outputs.contents.declared, like)
            values = rows.detach()
            if self.means is not None:
                old, new = self.means.slots, layout.of_means(outputs.slots)
                known = self.means.multipliers
                loss = loss + rows @ (known if old == new else layout.moved(old, new, known))
        seen = {}
        for name, own in samples.items():
            if layout.is_inequality(name):
                own = own._replace(values=freed(own.values.to(like)))
            seen[name] = own._replace(values=own.values.detach().to(like, copy=True))
            if name in self.samples:
                scale, residuals = self._residuals(name, own, like)
                loss = loss + as_real(residuals).to(like).square().sum() * (scale**2 / 2)
                squares += [(scale, residuals)] if squares else []
        return replace(
            outputs,
            loss=loss,
            squares=squares,
            rest=outputs.rest if squares else None,
            relaxed=Relaxed(outputs.loss.detach().to(like), values, strict, present, seen),
            in_loss={**means, **{name: own.values for name, own in samples.items()}},
            own_loss=outputs.loss,
        )

    def _residuals(self, name: str, rows: SampleRows, like: Tensor) -> tuple[float, Tensor]:
        """The block's term is half the sum of their squares, times the square of the number."""
        penalty, shift = self.samples[name].shifts(rows, name)
        if rows.index is None and not layout.is_inequality(name) and recipe_of(rows.values):
            # Only an untouched result of `per_point` has its fast Jacobian.
            return (penalty.mean().item() / len(rows.values)) ** 0.5, rows.values
        shifted = layout.violations(name, rows.table.to(like) + shift)
        return len(shifted) ** -0.5, shifted * penalty.sqrt()


def _mean_rows(
    means: Mapping[str, Tensor], declared: Mapping[str, object], like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Their values with the graph, what must really hold, and whether they are present."""
    blocks = [as_real(block).flatten().to(like) for block in means.values()]
    blocks = [
        freed(b) if layout.is_inequality(n) else b for n, b in zip(means, blocks, strict=True)
    ]
    strict, present = [], []
    for name, block in zip(means, map(Tensor.detach, blocks), strict=True):
        own = declared.get(name)
        own = own if isinstance(own, Expectation) else Expectation(block)
        there = block != 0
        if own.present is not None:
            there = own.present.flatten().repeat_interleave(len(block) // own.present.numel())
        if own.strict is not None:
            block = join([own.strict], like).where(there, 0)
            block = freed(block) if layout.is_inequality(name) else block
        strict.append(block)
        present.append(there)
    return torch.cat(blocks), torch.cat(strict), torch.cat(present).to(like)
