"""Giving every input of the source a static shape, and replacing some by constants."""

from dataclasses import replace

import numpy as np
import onnx
import onnx_ir as ir
from numpy.typing import ArrayLike

from capsc.frontends.files import EXPORT_AGAIN
from capsc.frontends.inputs import Declared, batch_axis, static_shape
from capsc.frontends.options import ImportOptions
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array, Shape

_NUMERIC = set(ir.DataType) - {ir.DataType.UNDEFINED, ir.DataType.STRING}


def fix_inputs(graph: onnx.GraphProto, options: ImportOptions, batch: int = 1) -> None:
    """Edit `graph` so that its inputs have static shapes, in which a free batch is `batch`."""
    declared = _with_batches_named({value.name: _declared(value, options) for value in graph.input})
    for value in sorted(graph.input, key=lambda value: value.name not in options.shapes):
        name, axes, tensor = value.name, declared[value.name], value.type.tensor_type
        if name in options.constants and name not in options.shapes:
            axes = _sized_by_content(axes, np.shape(options.constants[name]))
        shape = static_shape(name, axes, options, batch)
        # Axes of one name have one size, so a size that is found holds for the later inputs.
        named = {k: size for k, size in zip(axes, shape, strict=True) if k and isinstance(k, str)}
        options = replace(options, sizes=named | dict(options.sizes))
        value.type.CopyFrom(onnx.helper.make_tensor_type_proto(tensor.elem_type, shape))
    for value in [value for value in graph.input if value.name in options.constants]:
        content = _content(value.name, options.constants[value.name], *input_type(value))
        graph.initializer.append(onnx.numpy_helper.from_array(content, value.name))
        graph.input.remove(value)


def input_type(value: onnx.ValueInfoProto) -> tuple[Shape, ir.DataType]:
    """Of an input that `fix_inputs` has made static."""
    tensor = value.type.tensor_type
    return tuple(dim.dim_value for dim in tensor.shape.dim), ir.DataType(tensor.elem_type)


def _declared(value: onnx.ValueInfoProto, options: ImportOptions) -> Declared:
    tensor, name = value.type.tensor_type, value.name
    if tensor.elem_type in _NUMERIC:
        if tensor.HasField("shape"):
            return [d.dim_value if d.dim_value > 0 else d.dim_param for d in tensor.shape.dim]
        if name in options.shapes:
            return tuple(options.shapes[name])
        if name in options.constants:
            return np.shape(options.constants[name])
    raise CapscError(
        f"Input '{name}' is not a tensor of numbers with a stated shape.",
        f"Give its shape with --shape '{name}=1,...'."
        if tensor.elem_type in _NUMERIC
        else EXPORT_AGAIN,
    )


def _with_batches_named(inputs: dict[str, Declared]) -> dict[str, Declared]:
    """A recurrent state is [layers, batch, size]. Name that axis, if another input has a batch."""
    batches = {axes[at] for axes in inputs.values() if (at := batch_axis(axes)) is not None}

    def is_state(axes: Declared) -> bool:
        is_free = [isinstance(size, str) for size in axes]
        return is_free == [False, True, False] and axes[1] == "" and bool(batches)

    return {
        name: [axes[0], "batch", axes[2]] if is_state(axes) else axes
        for name, axes in inputs.items()
    }


def _sized_by_content(axes: Declared, given: Shape) -> Declared:
    """Free axes take their sizes from the constant, as in broadcasting."""
    sizes = (1,) * len(axes) + given
    ends = sizes[len(sizes) - len(axes) :]
    return [size if isinstance(own, str) else own for own, size in zip(axes, ends, strict=True)]


def _content(name: str, given: ArrayLike, shape: Shape, element: ir.DataType) -> Array:
    """One number fills the input; otherwise there must be one for each element."""
    numbers = np.asarray(given)
    with np.errstate(all="ignore"):
        content = numbers.astype(element.numpy())
    fits = np.isfinite(content) if element.is_floating_point() else content == numbers
    if numbers.size not in (1, np.prod(shape)) or not fits.all():
        raise CapscError(
            f"The --constant for input '{name}' does not suit its type, {element.name.lower()}, "
            f"and its shape, {list(shape)}.",
            "Give one number of that type, or one for each element, with commas between.",
        )
    return np.resize(content, shape)
