"""Limits on a model, far above anything that fits a microcontroller.

They turn a damaged or endless model into a message, before its memory is allocated.
"""

import math
from collections.abc import Sequence

import onnx_ir as ir

from capsc.ir.errors import CapscError
from capsc.ir.graph import name_of, shape_of, tensors

MODEL_BYTES = 1 << 29
"""The size of a model file with its external data; also that of all its folded constants."""
ARCHIVE_MEMBERS, ARCHIVE_BYTES = 10_000, 1 << 30
"""The files in an archive, and their size once unpacked."""
TENSOR_ELEMENTS = 1 << 26
"""Any tensor of the source, at the source's own batch size."""
ACTIVATION_ELEMENTS = 1 << 24
"""A computed tensor, for one sample. The passes take some 35 bytes for each element."""
PORT_ELEMENTS = 1 << 22
"""An input or an output, for one sample. Calibration holds many samples of it."""
TENSOR_RANK = 16
NODES = 50_000
"""Counted with loops unrolled and functions inlined."""
LOOP_ITERATIONS = 4096
ROUTING_PASSES = 64
NESTING = 32
"""The depth of subgraphs and function calls."""


def check(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise CapscError(
            f"{what}: {amount:,} is over capsc's limit of {limit:,}.",
            "Export a smaller model, or end it earlier with --output.",
        )


def check_tensor(name: str, shape: Sequence[int]) -> None:
    check(len(shape), TENSOR_RANK, f"Axes of tensor '{name}'")
    if any(size < 0 for size in shape):
        raise CapscError(
            f"Tensor '{name}' has a negative size: {list(shape)}.",
            "Check the size of the model's input, and export it again.",
        )
    check(math.prod(max(size, 1) for size in shape), TENSOR_ELEMENTS, f"Size of tensor '{name}'")


def check_port(name: str, sample: Sequence[int]) -> None:
    check(math.prod(sample), PORT_ELEMENTS, f"Size of the input or output '{name}'")


def check_activations(graph: ir.Graph) -> None:
    """For an imported graph, whose batch is 1."""
    for port in (*graph.inputs, *graph.outputs):
        check_port(name_of(port), shape_of(port))
    for value in tensors(graph):
        check(math.prod(shape_of(value)), ACTIVATION_ELEMENTS, f"Size of tensor '{name_of(value)}'")
