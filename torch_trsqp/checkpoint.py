"""The optimizer's own entry in a `state_dict`.

It stands beside torch's `state` and `param_groups`, because torch casts whatever it finds under
a parameter's state to that parameter's dtype. `torch.distributed.checkpoint` keeps only those two,
and wants a state for each parameter. So the first one's refers to the entry too, inside a tuple,
which that library stores whole.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from . import migration
from .options import Options
from .problem.batch import saved_state
from .report import Status, StepReport
from .runtime.internals import tree_map_only
from .state import State, restore

KEY, ASIDE = "trsqp", "trsqp_aside"
FORMAT = 3


def _shapes(parameters: Sequence[Tensor]) -> list[list[int]]:
    return [list(parameter.shape) for parameter in parameters]


def pack(
    tensors: list[Tensor], options: Options, state: State, report: StepReport | None, sampler: Any
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "shapes": _shapes(tensors),
        "options": asdict(options),
        "state": state.as_plain(),
        "report": report and asdict(report) | {"status": report.status.value},
        "sampled": sampler is not None,
        "sampler": saved_state(sampler),
    }


def placeholders(parameters: Sequence[Tensor]) -> dict[Tensor, Any]:
    """For `optimizer.state`, which others take to be that of an unstarted run while it is empty."""
    return {parameter: {KEY: ()} for parameter in parameters}


def add_entry(state_dict: dict[str, Any], entry: dict[str, Any], parameters: list[Tensor]) -> None:
    first = next((n for n, parameter in enumerate(parameters) if parameter.requires_grad), 0)
    state_dict[KEY], states = entry, state_dict["state"]
    states[first] = states.get(first, {}) | {KEY: (entry,)}


def disguise(state_dict: dict[str, Any], options: dict[str, Any]) -> None:
    """Leave torch's own keys as another optimizer with these `options` has them before a step."""
    own = state_dict[ASIDE] = {key: state_dict[key] for key in ("state", "param_groups")}
    groups = [options | {"params": group["params"]} for group in own["param_groups"]]
    state_dict.update(state={}, param_groups=groups)


def split_entry(state_dict: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The entry, or None if there is none, and the rest for torch to load."""
    state_dict = state_dict | state_dict.get(ASIDE, {})
    states = state_dict.get("state", {})
    holders = {key: own for key, own in states.items() if isinstance(own, dict) and KEY in own}
    inner = next((entry for own in holders.values() for entry in own[KEY] or ()), None)
    emptied = {key: own | {KEY: ()} for key, own in holders.items()}
    return state_dict.get(KEY, inner), state_dict | {"state": states | emptied}


def unpack(
    saved: Any, parameters: Sequence[Tensor], sampler: Any
) -> tuple[Options, State, StepReport | None, Any]:
    """Check an entry, and return copies of its options, state, report and sampler state."""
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
        options = Options(**saved["options"])
        plain = tree_map_only(Tensor, Tensor.clone, saved["state"])
        state, report = upgraded(saved["format"], options, plain, saved["report"])
        return options, state, report, saved["sampler"]
    except (KeyError, TypeError) as error:
        raise ValueError(f"The checkpoint is damaged ({error}). Load another one.") from error


def upgraded(
    version: int, options: Options, plain: dict[str, Any], report: dict[str, Any] | None
) -> tuple[State, StepReport | None]:
    """The state and the report, from their data in any released format."""
    if version == 1:
        plain = migration.from_format_1(plain, options.rules)
    if version < FORMAT:
        report = report and report | {"solver": migration.last_solver(plain, options.rules)}
        plain = migration.from_format_2(plain, options.rules)
    last = StepReport(**report) if report else None
    return restore(plain), last and replace(last, status=Status(last.status))
