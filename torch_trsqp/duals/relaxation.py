"""The multipliers of the constraints that are terms of the loss, and those terms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..problem import layout
from ..problem.outputs import Outputs, freed
from ..problem.relaxed import Relaxed, SampleRows
from ..runtime.device import from_array
from .expectations import Expectations
from .samples import SampleMultipliers


@dataclass(frozen=True)
class Relaxation:
    """It has lasted so many `steps`, and next measures its slopes after `due` of them."""

    means: Expectations | None = None
    samples: dict[str, SampleMultipliers] = field(default_factory=dict)
    steps: int = 0
    due: int = 0

    def multipliers(self, like: Tensor) -> dict[str, Tensor]:
        found = {name: own.latest for name, own in self.samples.items() if own.latest is not None}
        if self.means is None:
            return found
        spans, rows = layout.spans(self.means.slots), from_array(self.means.reported, like)
        return found | {n: layout.shaped(leaf, rows[span]) for n, (span, leaf) in spans.items()}

    @property
    def is_first_order(self) -> bool:
        return self.means is not None or any(map(layout.is_inequality, self.samples))

    def steepest(self) -> float:
        """The largest norm of a row's gradient."""
        slopes = [own.columns.slopes for own in self.samples.values()]
        slopes += [self.means.slopes] if self.means else []
        return max((float(own.own.max()) for own in slopes), default=0.0) ** 0.5

    def added(
        self,
        outputs: Outputs,
        means: Mapping[str, Tensor],
        samples: Mapping[str, SampleRows],
        like: Tensor,
    ) -> Outputs:
        """`outputs` with the terms of these blocks in the loss."""
        loss = own_loss = outputs.loss.to(like)
        squares, seen = [] if means else list(outputs.squares), {}
        values = strict = like[:0]
        if means:
            rows, values, strict = _mean_rows(means, outputs.contents.declared, like)
            known = self.means or Expectations.starting()
            multipliers = known.rearranged(layout.of_means(outputs.slots)).multipliers
            loss = loss + rows @ from_array(multipliers, like)
        for name, own in samples.items():
            copy = own.values.detach().to(like)
            seen[name] = own._replace(
                values=freed(copy) if layout.is_inequality(name) else copy.clone()
            )
            multipliers_of = self.samples.get(name) or SampleMultipliers.starting(own)
            scale, residuals = multipliers_of.residuals(own, name, like)
            flat = residuals.flatten().to(like)
            loss = loss.add(flat @ flat, alpha=scale**2 / 2)
            squares += [(scale, residuals)] if squares else []
        return replace(
            outputs,
            loss=loss,
            squares=squares,
            rest=outputs.rest if squares else None,
            relaxed=Relaxed(own_loss.detach(), values, strict, seen),
            in_loss={**means, **{name: own.values for name, own in samples.items()}},
            own_loss=outputs.loss,
        )


def _mean_rows(
    means: Mapping[str, Tensor], declared: Mapping[str, object], like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Their values with the graph and without, and what must really hold."""

    def joined(blocks: Iterable[Tensor]) -> Tensor:
        flat = [as_real(block).flatten().to(like) for block in blocks]
        pieces = [
            freed(p) if layout.is_inequality(n) else p for n, p in zip(means, flat, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    rows, strict = joined(means.values()), [getattr(declared.get(n), "strict", None) for n in means]
    values = rows.detach()
    if all(own is None for own in strict):
        return rows, values, values
    pairs = zip(strict, means.values(), strict=True)
    return rows, values, joined(block.detach() if own is None else own for own, block in pairs)
