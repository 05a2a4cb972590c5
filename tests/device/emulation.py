"""A second device for machines without one. Importing this registers it for the whole process.

Its tensors live in host memory and run the CPU's kernels, but it has a GPU's manners: it refuses
the host's tensors and generators, draws from its own generator, and runs backward passes on its own
thread. `LOG` records the kernels, and the operations for which a GPU would make the host wait.
It has no streams, atomics, TF32, cuDNN or cuSOLVER.
"""

import contextlib
import sys
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration

DEVICE_TYPE = "second"
aten, HostGenerator = torch.ops.aten, torch.Generator
CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)

# On CUDA these read a value, size their result by one, or check a solver's status on the host.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_linalg_svd"}
WAITING |= {"_linalg_eigh", "_unique2", "unique_consecutive", "bincount", "repeat_interleave"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
CARRIERS = ("torch_trsqp.runtime.device",)


@dataclass
class Log:
    """`waits` names the line that caused each. `largest` is the most numbers read at once."""

    waits: list = field(default_factory=list)
    kernels: set = field(default_factory=set)
    largest: int = 0
    has_float64: bool = True

    def wait(self):
        frame = sys._getframe()
        while frame.f_back and (
            frame.f_globals["__name__"].partition(".")[0] == "torch"
            or frame.f_globals["__name__"] in (__name__, *CARRIERS)
        ):
            frame = frame.f_back
        self.waits.append(f"{frame.f_globals['__name__']}:{frame.f_lineno}")


LOG = Log()


class Backend(backend_registration._DummyBackendModule):
    """What `torch.get_device_module` gives."""

    generator = HostGenerator()

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def synchronize(self, device=None):
        LOG.wait()


BACKEND = Backend()
backend_registration._setup_privateuseone_for_python_backend(DEVICE_TYPE, BACKEND)
DEVICE = torch.device(DEVICE_TYPE, 0)
OWN_GENERATORS = set()


class DeviceGenerator(HostGenerator):
    """A backend written in Python cannot make generators, so this one only claims to be there."""

    device = DEVICE


class EitherGenerator(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, HostGenerator)

    def __call__(cls, device="cpu"):
        ours = torch.device(device).type == DEVICE_TYPE
        generator = DeviceGenerator() if ours else HostGenerator(device)
        (OWN_GENERATORS.add if ours else OWN_GENERATORS.discard)(generator._cdata)
        return generator


torch.Generator = EitherGenerator("Generator", (), {})


def aimed(tensor, storage, layout):
    place = layout.storage_offset(), layout.shape, layout.stride()
    aten.set_.source_Storage_storage_offset.redispatch(CPU, tensor, storage, *place)
    return tensor


def on_host(tensor):
    """The same memory as a CPU tensor."""
    memory = getattr(tensor.untyped_storage(), "memory", None)
    if memory is None:  # it has no entries
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    twin = aimed(torch.empty(0, dtype=tensor.dtype, device="cpu"), memory, tensor)
    return twin.conj() if tensor.is_conj() else twin


def on_device(twin, tensor=None):
    """The same memory as a new tensor of the device, or as `tensor`."""
    if twin.dtype == torch.float64 and not LOG.has_float64:
        raise TypeError("This device has no float64.")
    memory = twin.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.memory = memory
    tensor = torch._C._acc.create_empty_tensor((0,), twin.dtype) if tensor is None else tensor
    return aimed(tensor, storage, twin)


def copy(target, source, non_blocking=False):
    if target.is_cpu != source.is_cpu and target.numel() and (target.is_cpu or not non_blocking):
        LOG.wait()
        LOG.largest = max(LOG.largest, target.is_cpu * target.numel())
    with torch._C._AutoDispatchBelowADInplaceOrView():
        twins = [own if own.is_cpu else on_host(own) for own in (target, source)]
        twins[0].copy_(twins[1])
    return target


class Kernel:
    """The CPU's kernel for one operation, behind CUDA's checks."""

    def __init__(self, operation):
        self.operation, self.name = operation, operation.overloadpacket.__name__
        self.draws = torch.Tag.nondeterministic_seeded in operation.tags
        self.takes_scalars = torch.Tag.pointwise in operation.tags or "fill" in self.name
        # The dispatcher unwraps a number that it had wrapped, and some kernels need the tensor.
        plain = torch._C._should_allow_numbers_as_tensors(self.name)
        kinds = [str(argument.type) for argument in operation._schema.arguments]
        self.wrapped = [n for n, kind in enumerate(kinds) if kind == "Tensor" and not plain]
        self.writes = operation._schema.is_mutable

    def __call__(self, *arguments, **options):
        LOG.kernels.add(self.operation)
        pairs, arguments = [], list(arguments)
        if self.name in WAITING:
            LOG.wait()
        with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
            for number, value in enumerate(arguments):
                indices = number == 1 and self.name in INDEXING
                arguments[number] = self.indices(value) if indices else self.lower(value, pairs)
            options = {key: self.lower(value, pairs) for key, value in options.items()}
            for number in self.wrapped:
                if number < len(arguments) and isinstance(arguments[number], (int, float)):
                    dtype = torch.result_type(pairs[-1][0], arguments[number])
                    arguments[number] = torch.tensor(arguments[number], dtype=dtype, device="cpu")
            with own_draws() if self.draws else contextlib.nullcontext():
                result = self.operation(*arguments, **options)
            return self.lift(result, pairs if self.writes else [])

    def indices(self, given):
        """A mask is turned into positions, and positions on the host are sent over."""
        for index in given:
            if index is not None and (index.is_cpu or index.dtype == torch.bool):
                LOG.wait()
        return [index if index is None or index.is_cpu else on_host(index) for index in given]

    def lower(self, value, pairs):
        if isinstance(value, torch.Tensor):
            if not value.is_cpu:
                pairs.append((on_host(value), value))
                return pairs[-1][0]
            if value.dim() or not (self.takes_scalars or self.name in INDEXING):
                raise RuntimeError(f"{self.name} expected all tensors to be on the same device.")
        elif isinstance(value, (list, tuple)):
            return [self.lower(item, pairs) for item in value]
        elif isinstance(value, torch.device):
            return torch.device("cpu")
        elif isinstance(value, HostGenerator) and value._cdata not in OWN_GENERATORS:
            raise RuntimeError(f"{self.name} expected a generator of the device {DEVICE}.")
        return value

    def lift(self, result, written):
        if isinstance(result, (list, tuple)):
            return type(result)(self.lift(item, written) for item in result)
        for twin, tensor in written:
            if twin is result:
                resized = (twin.shape, twin.stride()) != (tensor.shape, tensor.stride())
                return on_device(twin, tensor) if resized else tensor
        return on_device(result) if isinstance(result, torch.Tensor) else result


@contextlib.contextmanager
def own_draws():
    host_state = torch.get_rng_state()
    torch.set_rng_state(BACKEND.get_rng_state())
    try:
        yield
    finally:
        BACKEND.set_rng_state(torch.get_rng_state())
        torch.set_rng_state(host_state)


def register():
    """Give the device every kernel that the CPU has of its own."""
    library, has = (
        torch.library.Library("aten", "IMPL"),
        torch._C._dispatch_has_kernel_for_dispatch_key,
    )
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = name.partition("::")
        native = has(name, "CPU") or rest in ("convolution", "convolution_backward")
        taken = has(name, "PrivateUse1") or has(name, "CompositeImplicitAutograd")
        if namespace == "aten" and native and not taken and rest != "copy_":
            packet, _, overload = rest.partition(".")
            operation = getattr(getattr(aten, packet), overload or "default")
            if operation.is_view or packet in ("set_", "is_set_to"):  # these touch no entries
                library.impl(operation, as_on_the_cpu(operation), "PrivateUse1")
            else:
                library.impl(operation, Kernel(operation).__call__, "PrivateUse1")
    library.impl("copy_", copy, "PrivateUse1")
    for key in ("PrivateUse1", "AutogradPrivateUse1"):  # so `model.to` keeps its Parameter objects
        library.impl("_has_compatible_shallow_copy_type", lambda *_: True, key)
    return library


def as_on_the_cpu(operation):
    return lambda *arguments, **options: operation.redispatch(CPU, *arguments, **options)


LIBRARY = register()
