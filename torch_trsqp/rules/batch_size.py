"""Limits on the batch size, from the data, the options and memory."""

import math

from ..batches.batch import FEW_SAMPLES, Batch, data_bytes, population
from ..linalg.memory import GRAPH_BYTES
from ..problem.point import Point
from ..state import Context

ENDLESS_LIMIT = 2**20


def largest_batch(context: Context, default: float = math.inf) -> int:
    total, chosen = population(context.problem.sampler), context.options.max_batch_size
    if chosen is None:
        default = min(default, context.state.affordable_size or math.inf, total or ENDLESS_LIMIT)
        chosen = max(int(default), context.options.batch_size or 1)
    return min(chosen, total or chosen)


def draw(context: Context, size: float) -> Batch:
    state = context.state
    limits = state.chunk_size, context.options.chunk_size or state.fitting_size
    return context.problem.batch(math.ceil(size), min(filter(None, limits), default=None))


def evaluate(context: Context, size: float) -> Point:
    """The problem on a new batch, in chunks if its graph would outgrow memory."""
    problem, state = context.problem, context.state
    batch = draw(context, size)
    if batch.size is None or batch.size < 2 * state.measured_size:
        return Point(problem, batch)
    point = Point(problem, batch)
    rows = sum(piece.rows for piece in batch.pieces)
    sizes = point.graph_bytes() / batch.pieces[0].rows, data_bytes(batch) / rows
    graph, data = map(max, zip(*problem.ranks.share(sizes), strict=True))
    state.measured_size, state.affordable_size = (
        batch.size,
        max(batch.size, int(GRAPH_BYTES / max(data, 1))),
    )
    state.fitting_size = max(FEW_SAMPLES, int(GRAPH_BYTES / max(graph, 1)))
    return point
