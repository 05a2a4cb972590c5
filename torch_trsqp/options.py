"""The optimizer's options, and their checks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from torch import Tensor

CHOICES: dict[str, tuple[object, ...]] = {
    "order": (1, 2),
    "rules": ("adaptive", "storm"),
    "solver": ("auto", "sqp", "projected", "subsampled"),
    "method": ("auto", "composite", "stabilized"),
}
# The `hessian` and the `method` that a solver always has.
FIXED = {"projected": ("kronecker", "composite"), "subsampled": ("gauss-newton", "stabilized")}
DEFAULT_LR = {"storm": 5.0, "adaptive": 1e12}  # the paper's Δmax, and as good as no bound


def number(name: str, value: Any, above: float = 0.0, below: float = math.inf) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not above < float(value) < below:
        raise ValueError(f"{name} must be above {above:g} and below {below:g}, not {value!r}.")
    return float(value)


def integer(name: str, value: Any, least: float = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if isinstance(value, bool) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return choices[choices.index(value)]


def longest_step(lr: Any) -> float:
    """`lr` as a number. Schedulers may take it to zero, and infinity means no limit."""
    return float(lr) if not isinstance(lr, bool) and lr in (0, math.inf) else number("lr", lr)


def weight_decay(decay: Any) -> float:
    """A group of an older checkpoint has none."""
    return 0.0 if decay is None or decay == 0 else number("weight_decay", decay)


@dataclass(frozen=True)
class StormConstants:
    """The constants of Algorithm 1, under the paper's names and with its section 5.1 values.

    `r` is the violation up to which a step is corrected, and `epsilon_0` the first reliability
    parameter. The paper gives no `kappa_f`, so None is its upper bound, κ_fcd η³ / 16 max(1, lr).
    """

    eta: float = 0.4
    gamma: float = 1.5
    rho: float = 1.2
    r: float = 0.01
    mu_0: float = 1.0
    epsilon_0: float = 1.0
    kappa_fcd: float = 1.0
    kappa_f: float | None = None  # the paper's upper bound, which depends on lr
    kappa_g: float = 0.05
    kappa_h: float = 0.05
    p_f: float = 0.9
    p_g: float = 0.9
    p_h: float = 0.9
    c_f: float = 5.0
    c_g: float = 5.0
    c_h: float = 5.0


def _constants(given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise TypeError(f"constants must be a dict such as {{'eta': 0.3}}, not {given!r}.")
    known = [field.name for field in fields(StormConstants)]
    for name in given:
        if name not in known:
            raise ValueError(f"constants has no {name!r}. Choose among {', '.join(known)}.")
    ranges = dict.fromkeys(("eta", "p_f", "p_g", "p_h"), (0.0, 1.0))
    ranges |= {"gamma": (1, math.inf), "rho": (1, math.inf), "kappa_fcd": (0, math.nextafter(1, 2))}
    return {name: number(name, value, *ranges.get(name, ())) for name, value in given.items()}


@dataclass
class Options:
    """The constructor's plain arguments, which a checkpoint also holds."""

    radius: float | None
    order: int
    rules: str
    hessian: str
    method: str
    batch_size: int | None
    max_batch_size: int | None
    chunk_size: int | None
    tolerance: float | None
    constants: Mapping[str, float] | None
    solver: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            setattr(self, name, one_of(name, getattr(self, name), choices))
        checks: dict[str, Any] = {"radius": number, "tolerance": number}
        checks |= dict.fromkeys(("batch_size", "max_batch_size", "chunk_size"), integer)
        for name, check in checks.items():
            if getattr(self, name) is not None:
                setattr(self, name, check(name, getattr(self, name)))
        if (self.batch_size or 0) > (self.max_batch_size or math.inf):
            raise ValueError("batch_size is above max_batch_size. Lower one or raise the other.")
        if self.constants is not None:
            self.constants = _constants(self.constants)
        if self.rules == "storm":
            self._check_storm()
        elif self.constants:
            raise ValueError("constants are those of rules='storm'. Pass that too, or drop them.")
        if conflict := self.conflict_with(self.solver):
            raise ValueError(f"solver={self.solver!r} cannot run with {conflict}. Drop either.")

    def conflict_with(self, solver: str) -> str | None:
        """The option that rules out a `solver` of the adaptive rules, if there is one."""
        if solver != "auto" and self.rules == "storm":
            return "rules='storm'"
        for name, fixed in zip(("hessian", "method"), FIXED.get(solver, ()), strict=False):
            if getattr(self, name) not in ("auto", fixed):
                return f"{name}={getattr(self, name)!r}"
        return None

    def for_shards(self, sampler: Any) -> "Options":
        """Those with which sharded parameters train."""
        other = self.solver not in ("auto", "projected") and f"solver={self.solver!r}"
        if conflict := other or self.conflict_with("projected"):
            raise ValueError(
                f"Only the projected solver takes sharded parameters, and {conflict} rules it out. "
                "Drop that, or use the bare model or DistributedDataParallel."
            )
        if sampler is not None:
            raise ValueError(
                "A sampler cannot serve sharded parameters, since all ranks must call the model "
                "equally often. Loop over a DataLoader, and pass `batches` to accumulate."
            )
        return replace(self, solver="projected")

    def _check_storm(self) -> None:
        if self.method == "stabilized":
            raise ValueError("rules='storm' has no stabilized method. Use rules='adaptive'.")
        if self.order == 2 and self.hessian not in ("auto", "exact"):
            raise ValueError(
                f"rules='storm' needs the exact Hessian at order=2. Pass order=1 to use "
                f"hessian={self.hessian!r}."
            )

    def check_sampler(self, sampler: Any) -> None:
        if sampler is None:
            for name in ("batch_size", "max_batch_size", "chunk_size"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs a sampler. Pass one, or drop it.")
        elif not callable(sampler):
            raise TypeError(
                f"sampler must be a callable from n to a batch, not a {type(sampler).__name__}. "
                "Use TensorSampler or DatasetSampler, or loop over a DataLoader yourself."
            )
        elif hasattr(sampler, "__len__") and not len(sampler):
            raise ValueError("sampler is empty. Give it at least one sample.")
        elif hasattr(sampler, "state_dict") and not hasattr(sampler, "load_state_dict"):
            raise TypeError("sampler has state_dict but no load_state_dict. Add that too.")
