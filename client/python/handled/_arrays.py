"""Pickling NumPy arrays and PyTorch tensors so that their bytes are read in place.

NumPy does that by itself only for contiguous arrays of some dtypes, and PyTorch not at all. Stored
pickles name the functions here that begin with `load_`, so those keep their names and arguments.
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ._packing import Packer

_PICKLING_METHODS = "__reduce__", "__reduce_ex__", "__setstate__"


def reduce_array(packer: Packer, numpy: Any, array: Any) -> Any:
    if array.dtype.hasobject or array.nbytes == 0:
        return NotImplemented
    if type(array) is not numpy.ndarray:
        return _reduce_subclass(numpy, array)

    is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
    source = array.T if is_fortran else array

    # A plain number's dtype pickles several times faster as text. Other arrays are attached as
    # bytes, since dates and times refuse to be a buffer.
    dtype = array.dtype
    if dtype.isbuiltin == 1:
        dtype = dtype.str
    else:
        source = source.view(f"V{array.itemsize}")
    buffer = packer.attach_bytes(source)
    return numpy.ndarray, (array.shape, dtype, buffer, 0, None, "F" if is_fortran else "C")


def _reduce_subclass(numpy: Any, array: Any) -> Any:
    """One that pickles in a way of its own is left to that."""
    kind = type(array)
    if kind.__module__.startswith("numpy.ma") and kind.__name__ == "MaskedArray":
        return load_masked, (kind, array.data, array.mask, array.fill_value)
    if all(getattr(kind, name) is getattr(numpy.ndarray, name) for name in _PICKLING_METHODS):
        return load_subclass, (kind, numpy.ndarray.view(array, numpy.ndarray))
    return NotImplemented


def load_masked(kind: Any, data: Any, mask: Any, fill_value: Any) -> Any:
    return kind(data, mask=mask, fill_value=fill_value)


def load_subclass(kind: Any, array: Any) -> Any:
    return array.view(kind)


def reduce_tensor(packer: Packer, torch: Any, tensor: Any) -> Any:
    is_plain = (
        tensor.device.type == "cpu"
        and tensor.layout == torch.strided
        and not (tensor.is_quantized or getattr(tensor, "is_nested", False) or vars(tensor))
    )
    if not is_plain or tensor.numel() == 0 or any(tensor.names):
        return NotImplemented

    # As integers of the same size, since NumPy lacks some of PyTorch's types.
    source = tensor.detach().resolve_conj().resolve_neg()
    integers = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    source = source.view(integers.get(source.element_size(), source.dtype))
    buffer = packer.attach_bytes(source.numpy())
    return load_tensor, (buffer, tensor.dtype, tuple(tensor.shape), tensor.requires_grad)


def load_tensor(buffer: memoryview, dtype: Any, shape: tuple[int, ...], requires_grad: bool) -> Any:
    import importlib
    import warnings

    torch = importlib.import_module("torch")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given buffer is not writable")
        tensor = torch.frombuffer(buffer, dtype=dtype)
    return tensor.view(shape).detach().requires_grad_(requires_grad)
