"""A convolution between SPACE_TO_BATCH_ND and BATCH_TO_SPACE_ND is a dilated one.

TensorFlow spells dilation so, and its converter does not always undo it. A 1-D convolution also has
an axis of size 1 put in before it, and taken out after it.
"""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite.layers import VALID
from capsc.frontends.tflite.model import Operator, Subgraph, Tensor
from capsc.ir.graph import Array, Shape

_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
_RESHAPES = ("EXPAND_DIMS", "RESHAPE", "SQUEEZE")
_LONGEST_CHAIN = 5


def fold_dilations(graph: Subgraph, kept: Collection[str]) -> Subgraph:
    """The tensors named in `kept` stay as they are."""
    readers = defaultdict[Tensor | None, list[Operator]](list)
    for operator in graph.operators:
        for tensor in operator.inputs:
            readers[tensor].append(operator)
    replaced: dict[Operator, list[Operator]] = {}
    for operator in graph.operators:
        chain = [operator]
        while chain[0].kind == "SPACE_TO_BATCH_ND" and len(chain) < _LONGEST_CHAIN:
            if len(chain[-1].outputs) != 1 or (y := chain[-1].outputs[0]) in graph.outputs:
                break
            if y.name in kept or len(readers[y]) != 1 or readers[y][0].inputs[0] is not y:
                break
            chain += readers[y]
            if chain[-1].kind == "BATCH_TO_SPACE_ND":
                with contextlib.suppress(Unsupported, IndexError, ValueError):  # left as it is
                    if dilated := _dilated(chain):
                        replaced |= {each: [] for each in chain} | {chain[-1]: dilated}
                break
    operators = (new for old in graph.operators for new in replaced.get(old, [old]))
    return replace(graph, operators=tuple(operators))


def _dilated(chain: Sequence[Operator]) -> list[Operator] | None:
    first, *middle, last = chain
    (conv,) = (operator for operator in middle if operator.kind not in _RESHAPES)
    options = {"dilation_h_factor": 1, "dilation_w_factor": 1, **conv.options}
    steps = ("stride_h", "stride_w", "dilation_h_factor", "dilation_w_factor")
    if conv.kind not in _CONVOLUTIONS or options.get("padding") != VALID:
        return None
    block, pads = _setting(first, 1), _setting(first, 2) - _setting(last, 2)
    if any(options.get(step) != 1 for step in steps) or pads.min() < 0:
        return None
    x, image, result, y = first.inputs[0], conv.inputs[0], conv.outputs[0], last.outputs[0]
    if not (x and image and last.inputs[0] and np.array_equal(block, _setting(last, 1))):
        return None
    for axes in [(1, 2)] if len(block) == 2 else [(1,), (2,)]:
        if (_as_image(first.outputs[0].shape, axes), _as_image(last.inputs[0].shape, axes)) == (
            image.shape,
            result.shape,
        ):
            spatial = np.array(axes) - 1
            dilations, margins = np.ones(2, int), np.zeros((2, 2), int)
            dilations[spatial], margins[spatial] = block, pads
            options["dilation_h_factor"], options["dilation_w_factor"] = dilations.tolist()
            options["explicit_pads"] = margins.T.ravel().tolist()
            image = replace(image, shape=_as_image(x.shape, axes))
            result = replace(result, shape=_as_image(y.shape, axes))
            return [
                Operator("RESHAPE", (x,), (image,)),
                Operator(conv.kind, (image, *conv.inputs[1:]), (result,), options),
                Operator("RESHAPE", (result,), (y,)),
            ]
    return None


def _setting(operator: Operator, position: int) -> Array:
    if (tensor := operator.inputs[position]) is None:
        raise IndexError(position)
    return tensor.stored().astype(np.int64)


def _as_image(shape: Shape, axes: tuple[int, ...]) -> Shape:
    """NHWC, with the spatial axes of `shape` at `axes`."""
    return shape if len(shape) == 4 else (*shape[: 3 - axes[0]], 1, *shape[3 - axes[0] :])
