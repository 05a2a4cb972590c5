"""The optimizer's own entry in a `state_dict`.

It stands beside torch's `state` and `param_groups`, because torch casts whatever it finds under
a parameter's state to that parameter's dtype.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .batches.batch import saved_state
from .options import Options
from .records import rebuild
from .report import Status, StepReport
from .state import State

KEY = "trsqp"
FORMAT = 2  # Format 1 lacks `State.subsampling` and `StepReport.rows`, whose defaults suit it.


def _shapes(parameters: Sequence[Tensor]) -> list[list[int]]:
    return [list(parameter.shape) for parameter in parameters]


def pack(
    parameters: Sequence[Tensor],
    options: Options,
    state: State,
    report: StepReport | None,
    sampler: Any,
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "shapes": _shapes(parameters),
        "options": asdict(options),
        "state": asdict(state),
        "report": report and asdict(report) | {"status": report.status.value},
        "sampled": sampler is not None,
        "sampler": saved_state(sampler),
    }


def unpack(
    state_dict: dict[str, Any], parameters: Sequence[Tensor], sampler: Any
) -> tuple[Options, State, StepReport | None, Any]:
    """Check a `state_dict`, and return copies of its options, state, report and sampler state."""
    saved = state_dict.get(KEY)
    if not isinstance(saved, dict) or "format" not in saved:
        raise ValueError("This checkpoint is not TRSQP's. Load only the model's weights from it.")
    if saved["format"] not in range(1, FORMAT + 1):
        raise ValueError(
            f"The checkpoint has format {saved['format']}, and this release reads up to "
            f"format {FORMAT}. Upgrade torch_trsqp."
        )
    if saved["shapes"] != _shapes(parameters):
        raise ValueError(
            "The checkpoint is from another model: its parameters differ in number or shape. "
            "Build the same model, or start a new optimizer."
        )
    stateless = saved["sampler"] is None
    if saved["sampled"] != (sampler is not None) or stateless == hasattr(sampler, "state_dict"):
        raise ValueError(
            "The checkpoint and this optimizer do not have the same kind of sampler. "
            "Build the optimizer as it was when it was saved."
        )
    try:
        state = rebuild(State, tree_map_only(Tensor, Tensor.clone, saved["state"]))
        report = saved["report"]
        report = report and StepReport(**report | {"status": Status(report["status"])})
        return Options(**saved["options"]), state, report, saved["sampler"]
    except (KeyError, TypeError) as error:
        raise ValueError(f"The checkpoint is damaged ({error}). Load another one.") from error
