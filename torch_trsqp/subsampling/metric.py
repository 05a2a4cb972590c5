"""The norm in which a subsampled step is damped: ‖R⁻¹ s‖, with a block of R for each parameter.

A step is limited by how far it moves the layers' outputs, more than by how far it moves the
weights. So a layer may move further along directions that its inputs hardly take.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.operators import Span
from ..linalg.outer_rows import THIN, Outer, OuterRows
from ..linalg.rounding import nonzero

# A layer whose weights are so many times larger has other units, and would hardly move. The bound
# on what it gets for that is tuned on sine networks.
FAR_LARGER, MOST_BOOST = 10.0, 30.0
# A layer that widens so many times, as a first one does, gets so much more, as does its bias.
# Else the last layer's weights grow instead, whose products with the others keep every step short.
LEAD = 3.0
RIDGE = 1e-3  # of the inputs' second moments' trace. Less gained nothing on PINNs.
WIDEST = 256  # beyond so many inputs, their eigenvectors would cost as much as a step


class Metric(NamedTuple):
    """`roots` has R's blocks by the parameter's number: a factor, or a matrix for its inputs."""

    roots: dict[int, Tensor]
    spans: Sequence[Span]

    @classmethod
    def of(cls, jacobian: OuterRows, weights: Sequence[Tensor], spans: Sequence[Span]) -> "Metric":
        roots = {n: scale.sqrt() for n, scale in marquardt_scaling(jacobian, weights).items()}
        for number, layer in jacobian.layers.items():
            shape = weights[number].shape
            if len(shape) == 2 and min(shape) > THIN and shape[1] <= WIDEST:
                roots[number] = _half_whitening(layer, shape[1]) * roots.get(number, 1.0)
        return cls(roots, spans)

    def rows(self, jacobian: OuterRows) -> OuterRows:
        """A R."""
        layers = dict(jacobian.layers)
        for number, root in self.roots.items():
            left, right = layer = layers[number]
            if not root.dim():
                layers[number] = Outer(left, right * root)
            elif layer.sides[1] == len(root):
                layers[number] = Outer(left, right @ root)
            else:
                layers[number] = Outer.of((_matrices(layer, len(root)) @ root).flatten(1))
        return OuterRows([(jacobian.height, layers)], self.spans, jacobian.like)

    def step(self, scaled: Tensor) -> Tensor:
        """R times a vector, in its place."""
        for number, root in self.roots.items():
            block = scaled[slice(*self.spans[number])]
            if root.dim():
                block.copy_((block.view(-1, len(root)) @ root.T).flatten())
            else:
                block.mul_(root)
        return scaled


def _matrices(layer: Outer, width: int) -> Tensor:
    return layer.formed().unflatten(1, (-1, width))


def _half_whitening(layer: Outer, width: int) -> Tensor:
    """R with RRᵀ ∝ M^−½, for the second moments M of the inputs, as in Shampoo.

    Each row counts alike in M, and R keeps their total size. Whitening in full gained no more.
    """
    if layer.sides[1] == width:
        inputs = layer.left.norm(dim=2, keepdim=True) * layer.right
    else:
        inputs = _matrices(layer, width)
    inputs = (inputs / nonzero(inputs.norm(dim=(1, 2), keepdim=True))).flatten(0, 1)
    moments = inputs.T @ inputs
    values, vectors = torch.linalg.eigh((moments / nonzero(moments.trace())).nan_to_num())
    gains = (values.relu() + RIDGE).rsqrt()
    return vectors * (gains / nonzero(gains @ values)).sqrt()


def marquardt_scaling(jacobian: OuterRows, weights: Sequence[Tensor]) -> dict[int, Tensor]:
    """Those that may be over one, by the parameter's number.

    A layer with a k-th of the largest layers' weights gets k, but no more than brings its part in
    the Gauss-Newton matrix's trace up to the greatest of theirs. This is Marquardt's scaling by
    layers. Without the second bound, a first layer with large inputs would take the whole step.
    One whose weights are far larger than theirs, as frequencies are, gets more by their square.
    """
    layers = [n for n in jacobian.layers if weights[n].dim() > 1]
    if not layers:
        return {}
    traces = {number: jacobian.layers[number].squares().sum() for number in layers}
    counts = {number: weights[number].numel() for number in layers}
    sizes = {n: weights[n].detach().norm().to(traces[n]) / (counts[n] or 1) ** 0.5 for n in layers}
    most = max(counts.values())
    level, size = (
        torch.stack([own[n] for n in layers if counts[n] == most]).max() for own in (traces, sizes)
    )
    scales = {}
    for number in (n for n in layers if 0 < counts[n] < most):
        (outputs, inputs, *_), bias = weights[number].shape, number + 1
        lead = LEAD if LEAD * inputs <= outputs else 1.0
        excess = (sizes[number] / (FAR_LARGER * size)).square().nan_to_num(1.0, 1.0)
        balance = (level / nonzero(traces[number])).clamp(1, most / counts[number])
        scales[number] = balance * excess.clamp(lead, MOST_BOOST)
        if lead > 1 and bias in jacobian.layers and weights[bias].shape == (outputs,):
            scales[bias] = (lead / excess).clamp(1, lead)  # sine networks lose by freer phases
    return scales
