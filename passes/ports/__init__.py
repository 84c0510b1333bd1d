"""Give a float graph typed ports.

A typed input takes the data as it is stored. Its port op does the preprocessing and the model's own
first scaling, and brings each channel to the same range. A typed output undoes the like: the last
layers make every channel at a size that suits one 16-bit scale, and its port op restores the rest.
The graph still computes the source's function, but for that preprocessing.

`formats` chooses an input's scale, `inputs` puts its op in place, `normalize` balances its
channels, and `outputs` does all that at the other end.
"""

import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.ports import InputType, OutputType
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, SIMPLIFIED
from capsc.passes.ports.expression import Expression
from capsc.passes.ports.inputs import type_inputs
from capsc.passes.ports.normalize import normalize_inputs
from capsc.passes.ports.outputs import type_outputs
from capsc.passes.quantize import check_support
from capsc.passes.simplify import simplify

__all__ = ["Expression", "simplify_with_ports"]


@graph_pass(requires=[FLOAT], ensures=[FLOAT, SIMPLIFIED])
def simplify_with_ports(
    model: ir.Model,
    samples: Samples | None,
    input_type: InputType | None = None,
    output_type: OutputType | None = None,
    preprocess: Expression | None = None,
) -> None:
    """Simplify `model`, check that it is supported, and give its ports those types.

    With an `input_type`, the model takes on `preprocess`, and `samples` must be as they are stored.
    """
    if input_type:  # first, or the model's own scaling would be folded into its weights
        type_inputs(model, samples, input_type, preprocess)
    simplify(model)
    check_support(model)
    if input_type and samples is not None:
        normalize_inputs(model, samples)
    if output_type and output_type != "int8":  # one 8-bit scale is all that an int8 port can keep
        type_outputs(model, samples, output_type)
