"""Which tensors may have a range that leaves zero out, as 1013 ± 3 hPa should.

The zero point of such a tensor lies beyond its integer type, where no kernel can hold it. So the
rules treat the tensor as centred on its `QuantParams.offset`, and fold that into a bias, a constant
or a table. A reader that pads, multiplies or sums squares needs a real zero, and rules this out.
"""

import onnx_ir as ir

from capsc.ir.attributes import constant_input, window_pads
from capsc.ir.graph import activations, name_of, tensors
from capsc.ir.movement import MOVES
from capsc.ir.quantization import Ranges, find_qparams
from capsc.ir.state import port_outputs, states_of
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.qparams import offset_gain
from capsc.passes.quantize.rules.pools import is_global_pool

_PASSING_ON = (
    *MOVES,
    *("Clip", "Concat", "Gather", "GlobalAveragePool", "GlobalMaxPool", "MaxPool", "Relu"),
)
_FOLDING = ("Add", "Conv", "Gemm", "Sub")
_COMPARING = ("ArgMax", "ArgMin", "LogSoftmax", "Softmax")
"""Their results depend only on differences."""
_GAIN_WORTH_A_LAYER = 4


def offset_tensors(graph: ir.Graph, chains: Chains) -> set[ir.Value]:
    """The float tensors whose every reader takes an offset."""
    allowed: set[ir.Value] = set()
    state = {end for each in states_of(graph) for end in each}  # it starts as zeros

    def takes(reader: ir.Node) -> bool:
        if reader in chains.roots:
            return True
        if _passes_on(reader):
            return allowed.issuperset(reader.outputs)
        if reader.op_type == "Conv":
            return not window_pads(reader, constant_input(reader, 1, "weights").shape[2:]).any()
        return reader.op_type in (*_FOLDING, *_COMPARING, "WriteOutput")

    for value in reversed(list(tensors(graph))):
        if not find_qparams(value) and value not in state and all(map(takes, value.consumers())):
            allowed.add(value)
    return allowed


def written_wide(graph: ir.Graph, ranges: Ranges, chains: Chains) -> frozenset[ir.Value]:
    """Results far from zero that reach an output from a layer that cannot write an offset.

    With 16 bits they keep their detail, until a requantization gives the output its offset.
    """
    found = set()
    for value in port_outputs(graph):
        if offset_gain(ranges.get(name_of(value), (0, 0))) < _GAIN_WORTH_A_LAYER:
            continue
        while (node := value.producer()) and node not in chains.roots and _passes_on(node):
            value = activations(node)[0]
        if node and node not in chains.roots and node.op_type not in _FOLDING:
            found.add(value)
    return frozenset(found)


def _passes_on(node: ir.Node) -> bool:
    """Whether its result can keep the offset of its input."""
    if node.op_type == "AveragePool":
        window = tuple(node.attributes.get_ints("kernel_shape", ()))
        counts_pads = node.attributes.get_int("count_include_pad", 0)
        return not (counts_pads and window_pads(node, window).any())
    return node.op_type in _PASSING_ON or is_global_pool(node)
