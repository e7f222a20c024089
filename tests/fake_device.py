"""A strict stand-in for a GPU, in pure Python. Importing this module registers the device "fake".

    model.to("fake"), x.to("fake")           # plain tensors, with their own storage, views, versions and autograd
    L.Trainer(**fake_device.lightning())     # a Trainer that moves the model and its batches there
    with fake_device.counting() as counts:   # counts["syncs"] and counts["bytes"] read by the host, counts["ops"] run
    fake_device.memory_allocated()           # the bytes that are alive on the device
    fake_device.TF32 = True                  # convolutions round their operands to 10 bits, as cuDNN does by default
    fake_device.posing_as_mps()              # Apple's device, which has no float64

As on CUDA, mixing devices raises, apart from 0-d CPU tensors, ``copy_`` and CPU indices into a device tensor. So do
``numpy()`` and ``np.asarray``. The arithmetic is the CPU's. There are no streams and no NCCL, and autocast covers only
linear layers, convolutions and matrix products.

A device cannot be unregistered, and torch takes it for the process's accelerator. So only the files
``tests/device/check_*.py`` import this module, and ``tests/test_device.py`` runs them in processes of their own.
"""

import collections
import contextlib
import gc
import importlib.machinery
import warnings
import weakref
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "fake"
NO_FLOAT64 = False
TF32 = False
COUNTS = collections.Counter()

aten = torch.ops.aten
_LIVE_STORAGES = weakref.WeakSet()
_CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# The host has to wait for these operators, since their result is a number or has a shape that depends on the values.
_BLOCKING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"}
_TAKE_CPU_INDICES = {"index", "index_put_", "_index_put_impl_", "index_put"}


class _BackendModule(backend_registration._DummyBackendModule):
    """What ``torch.fake`` offers, as ``torch.cuda`` does for CUDA."""

    def get_rng_state(self, device=None):
        return torch.zeros(1, dtype=torch.uint8)

    def set_rng_state(self, state, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def synchronize(self, device=None):
        pass

    def set_device(self, device):
        pass

    def device(self, device):
        return contextlib.nullcontext()

    def empty_cache(self):
        pass


backend_registration._setup_privateuseone_for_python_backend(NAME, _BackendModule())
DEVICE = torch.device(NAME, 0)
CPU = torch.device("cpu")


@contextlib.contextmanager
def counting():
    """Yield a counter, which is filled when the block ends."""
    before = COUNTS.copy()
    counts = collections.Counter()
    try:
        yield counts
    finally:
        counts.update(COUNTS - before)


def memory_allocated():
    gc.collect()
    return sum(storage.nbytes() for storage in list(_LIVE_STORAGES))


def lightning():
    """Return the arguments that put a Trainer on the device."""
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, accelerator=Accelerator())}


def posing_as_mps():
    """Refuse float64, and have torch_speedcp take this device for Apple's. Call it before importing the package.

    The package is compiled with "fake" in place of each "mps". No file is written. Torch prints tensors through
    float64, so print ``tensor.cpu()``.
    """
    global NO_FLOAT64
    NO_FLOAT64 = True
    usual_get_code = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, name):
        if not name.startswith("torch_speedcp"):
            return usual_get_code(loader, name)
        source = loader.get_data(loader.path).replace(b'"mps"', b'"fake"')
        return compile(source, loader.path, "exec")

    importlib.machinery.SourceFileLoader.get_code = get_code


# Memory. A storage on the device is a pointer into a CPU storage, which it keeps alive as its ``host``.


def _is_on_device(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _storage_over(host_storage):
    storage = torch._C._construct_storage_from_data_pointer(host_storage.data_ptr(), DEVICE, host_storage.nbytes())
    storage.host = host_storage
    _LIVE_STORAGES.add(storage)
    return storage


def _point_at(tensor, host):
    """Make a device ``tensor`` show the memory of the CPU tensor ``host``."""
    storage = _storage_over(host.untyped_storage())
    aten.set_.source_Storage_storage_offset.redispatch(
        _CPU_KEY, tensor, storage, host.storage_offset(), host.shape, host.stride()
    )
    return tensor


def _on_device(host):
    if NO_FLOAT64 and host.dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64.")
    return _point_at(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _host_view(tensor):
    """Return a CPU tensor that shares the memory of ``tensor``."""
    if not _is_on_device(tensor):
        return tensor.detach()
    if tensor.numel() == 0:
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    view = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return view.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())


# Operators.


def _require_one_device(operator, args, tensors):
    name = operator.overloadpacket.__name__
    strangers = [tensor for tensor in tensors if not _is_on_device(tensor) and (tensor.ndim or name == "equal")]
    if name in _TAKE_CPU_INDICES and _is_on_device(args[0]):
        strangers = [tensor for tensor in strangers if not any(tensor is index for index in args[1])]
    if strangers:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but found at least two devices, {NAME}:0 and cpu! "
            f"({operator})"
        )


def _with_numbers_as_tensors(operator, args):
    """Python unwraps a number that torch had wrapped as a tensor, and not every operator takes it back."""
    if torch._C._should_allow_numbers_as_tensors(operator.overloadpacket.__name__):
        return args
    wrapped = []
    for value, parameter in zip(args, operator._schema.arguments, strict=False):
        if type(value) in (int, float, bool) and str(parameter.type) == "Tensor":
            value = torch.tensor(value, device="cpu")
        wrapped.append(value)
    return wrapped


def _run_on_host(operator, *args, **kwargs):
    """Run any operator with the CPU's kernel, on views of the device's memory."""
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    _require_one_device(operator, args, tensors)
    COUNTS["ops"] += 1
    COUNTS["syncs"] += operator.overloadpacket.__name__ in _BLOCKING

    device_tensors = [tensor for tensor in tensors if _is_on_device(tensor)]
    views = {id(tensor): _host_view(tensor) for tensor in device_tensors}
    originals = {id(views[id(tensor)]): tensor for tensor in device_tensors}

    def to_host(value):
        if isinstance(value, torch.device):
            return CPU
        return views.get(id(value), value)

    def to_device(value):
        if not isinstance(value, torch.Tensor):
            return value
        return originals[id(value)] if id(value) in originals else _on_device(value)

    result = operator(*tree_map(to_host, _with_numbers_as_tensors(operator, args)), **tree_map(to_host, kwargs))
    for tensor in device_tensors:  # an out= argument may have been resized
        view = views[id(tensor)]
        has_moved = view.numel() and (view.data_ptr() != tensor.data_ptr() or view.stride() != tensor.stride())
        if view.shape != tensor.shape or has_moved:
            _point_at(tensor, view)
    return tree_map(to_device, result)


def _empty(size, dtype=None, memory_format=None, **_):
    memory_format = memory_format or torch.contiguous_format
    return _on_device(torch.empty(size, dtype=dtype, device="cpu", memory_format=memory_format))


def _empty_strided(size, stride, dtype=None, **_):
    return _on_device(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _copy_from(source, target, non_blocking=False):
    if _is_on_device(source) and not _is_on_device(target):
        COUNTS["syncs"] += 1
        COUNTS["bytes"] += source.numel() * source.element_size()
    _host_view(target).copy_(_host_view(source))
    return target


def _resize(tensor, size, memory_format=None):
    host = _host_view(tensor)
    if torch.Size(size).numel() > tensor.numel():
        host = host.clone()
    return _point_at(tensor, host.resize_(size))


def _rounded_as_tf32(tensor):
    if not TF32 or tensor.dtype != torch.float32:
        return tensor
    bits = tensor.contiguous().view(torch.int32)
    return ((bits + 0x1000) & ~0x1FFF).view(torch.float32)


def _convolution(x, weight, bias, *settings):
    if not (_is_on_device(x) and _is_on_device(weight)):
        raise RuntimeError("Input type and weight type should be the same (one is on the cpu)")
    COUNTS["ops"] += 1
    operands = [_rounded_as_tf32(_host_view(tensor)) for tensor in (x, weight)]
    host_bias = None if bias is None else _host_view(bias)
    return _on_device(aten.convolution(*operands, host_bias, *settings))


def _convolution_backward(gradient, x, weight, *settings):
    operands = [_host_view(tensor) for tensor in (gradient, x, weight)]
    gradients = aten.convolution_backward(*operands, [gradient.shape[1]], *settings)
    return tuple(None if tensor is None else _on_device(tensor) for tensor in gradients)


def _lstm_cell(input_gates, hidden_gates, cell, input_bias=None, hidden_bias=None):
    gates = input_gates + hidden_gates
    if input_bias is not None:
        gates = gates + input_bias + hidden_bias
    admit, forget, candidate, emit = gates.chunk(4, 1)
    new_cell = forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * new_cell.tanh(), new_cell, new_cell


def _gru_cell(input_gates, hidden_gates, hidden, input_bias=None, hidden_bias=None):
    if input_bias is not None:
        input_gates = input_gates + input_bias
        hidden_gates = hidden_gates + hidden_bias
    input_reset, input_update, input_new = input_gates.chunk(3, 1)
    hidden_reset, hidden_update, hidden_new = hidden_gates.chunk(3, 1)
    candidate = (input_new + (input_reset + hidden_reset).sigmoid() * hidden_new).tanh()
    return (hidden - candidate) * (input_update + hidden_update).sigmoid() + candidate, candidate


def _autocast(operator, *args):
    def cast(value):
        is_eligible = _is_on_device(value) and value.is_floating_point() and value.dtype != torch.float64
        return value.to(torch.get_autocast_dtype(NAME)) if is_eligible else value

    with torch.autocast(NAME, enabled=False):
        return operator(*map(cast, args))


def _register_operators():
    """Return the libraries, whose kernels last only as long as they do."""
    everything = torch.library.Library("_", "IMPL")
    everything.fallback(_run_on_host, "PrivateUse1")
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")

    library = torch.library.Library("aten", "IMPL")
    library.impl("empty.memory_format", _empty, "PrivateUse1")
    library.impl("empty_strided", _empty_strided, "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    library.impl("resize_", _resize, "PrivateUse1")
    library.impl("convolution_overrideable", _convolution, "PrivateUse1")
    library.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    library.impl("_thnn_fused_lstm_cell", _lstm_cell, "AutogradPrivateUse1")
    library.impl("_thnn_fused_gru_cell", _gru_cell, "AutogradPrivateUse1")
    # These touch no values, so the CPU's kernels serve as they are.
    views = [aten.as_strided.default, aten.view.default, aten._reshape_alias.default, aten.unfold.default]
    views += [aten.set_.source_Storage_storage_offset, aten.set_.source_Storage, aten.set_.source_Tensor]
    for operator in views:
        library.impl(operator, partial(operator.redispatch, _CPU_KEY), "PrivateUse1")
    # The general forms of these are slow here.
    for operator in (aten.native_layer_norm.default, aten.native_group_norm.default):
        library.impl(operator, partial(_run_on_host, operator), "PrivateUse1")
    for operator in (aten.linear.default, aten.matmul.default, aten.conv1d.default, aten.conv2d.default):
        library.impl(operator, partial(_autocast, operator), "AutocastPrivateUse1")
    return everything, library


def _register_serialisation():
    """``torch.save`` and ``copy.deepcopy`` work on storages, and pass the operators by."""
    usual_cpu = torch.UntypedStorage.cpu
    usual_clone = torch.UntypedStorage.clone

    def cpu(storage):
        return storage.host.clone() if storage.device.type == NAME else usual_cpu(storage)

    def clone(storage):
        return _storage_over(storage.host.clone()) if storage.device.type == NAME else usual_clone(storage)

    def tag(storage):
        return f"{NAME}:0" if storage.device.type == NAME else None

    def restore(storage, location):
        return _storage_over(storage) if location.startswith(NAME) else None

    torch.UntypedStorage.cpu = cpu
    torch.UntypedStorage.clone = clone
    torch.serialization.register_package(1, tag, restore)


with warnings.catch_warnings(action="ignore"):
    _LIBRARIES = _register_operators()
_register_serialisation()
