"""The operators that cannot be read, and what the user can do about them."""

from collections.abc import Collection, Iterable

from capsc.frontends.tflite.model import Operator, Subgraph, Tensor
from capsc.ir.errors import NO_KERNEL, CapscError, Fault, cut_at, many_faults

_CUSTOM = {
    "ethos-u": (
        "Vela compiled this part for an Ethos-U NPU, and its layers are no longer in the file.",
        "Give capsc the .tflite file that went into Vela.",
    ),
    "Flex": (
        "it is a TensorFlow op that TFLite has no builtin for.",
        "Convert the model with TFLITE_BUILTINS alone, or give capsc the Keras model.",
    ),
    "Signal": (
        "it belongs to TFLite Micro's signal library, which capsc does not compile.",
        "Compute the features in your firmware, and give capsc the network that takes them.",
    ),
    "TFLM_DECODE": (
        "it unpacks compressed weights.",
        "Give capsc the model as it was before it was compressed.",
    ),
    "TFLite_Detection_PostProcess": (
        "how many boxes it keeps depends on the data.",
        "Decode and suppress the boxes in your firmware.",
    ),
    "": ("it is a custom operator, whose arithmetic is not in the file.", ""),
}
"""The cause and the next step, by how the operator's name begins."""


def _explanation(operator: Operator) -> tuple[str, str]:
    if not operator.is_custom:
        return NO_KERNEL, ""
    return next(texts for start, texts in _CUSTOM.items() if operator.kind.startswith(start))


def why_unknown(operator: Operator) -> str:
    return _explanation(operator)[0]


def needed_by(graph: Subgraph, outputs: Iterable[Tensor]) -> set[Operator]:
    """The operators that `outputs` are computed by."""
    tensors, operators = set[Tensor | None](outputs), set()
    for operator in reversed(graph.operators):
        if not tensors.isdisjoint(operator.outputs):
            tensors.update(operator.inputs)
            operators.add(operator)
    return operators


def refusal(
    reasons: dict[Operator, str], outputs: Collection[Tensor], computed: Collection[Tensor]
) -> CapscError:
    """`computed` are the tensors at which the model can end."""
    faults = [Fault(operator.name, operator.kind, reason) for operator, reason in reasons.items()]
    before = [tensor for operator in reasons for tensor in operator.inputs if tensor]
    ends = list(dict.fromkeys(it.name for it in (*outputs, *before) if it in computed))
    error = many_faults(faults, ends) if faults[1:] else CapscError(str(faults[0]), cut_at(ends))
    steps = list(dict.fromkeys(step for it in reasons if (step := _explanation(it)[1])))
    return CapscError(error.cause, " ".join(steps + [error.next_step] * (bool(ends) or not steps)))
