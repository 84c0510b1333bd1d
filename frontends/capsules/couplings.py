"""The step of a routing pass that turns logits into couplings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.frontends.capsules.layout import behind, operand
from capsc.ir.graph import Array
from capsc.ir.ops.capsules import Coupling

COUPLING_OPS = {"Exp", "Pad", "Sigmoid", "Softmax"}
"""What that step may hold besides arithmetic and moves. A Pad adds the logit of a leak."""


@dataclass(frozen=True)
class Coupler:
    """The two ends of a softmax or a sigmoid. Those of a leaky softmax may include the leak."""

    logits: ir.Value
    couplings: ir.Value


def couplers(nodes: list[ir.Node]) -> Iterator[Coupler]:
    """Each Softmax, Sigmoid and quotient of an exponential, such as exp(x) / (1 + Σ exp(x))."""
    for node in nodes:
        if node.op_type in ("Sigmoid", "Softmax"):
            yield Coupler(operand(node), node.outputs[0])
        elif node.op_type == "Div":
            numerator = behind(operand(node)).producer()
            if numerator is not None and numerator.op_type == "Exp":
                yield Coupler(operand(numerator), node.outputs[0])


def independent_priors(c: Array) -> Iterator[tuple[Coupling, Array | None]]:
    """The logits from which a leaky softmax or a sigmoid gives c[I, J]; None if they are all 0.

    For both, exp(logit) is the coupling divided by the share that is left over.
    """
    left_over: dict[Coupling, Array] = {"leaky": 1 - c.sum(1, keepdims=True), "sigmoid": 1 - c}
    even = {"leaky": 1 / (c.shape[1] + 1), "sigmoid": 1 / 2}
    for coupling, rest in left_over.items():
        if np.allclose(c, even[coupling], rtol=1e-6, atol=0):
            yield coupling, None
        elif c.min() > 0 and rest.min() > 0:
            yield coupling, np.log(c / rest).astype(np.float32)
