"""Finding a model's state: its own, and the inputs and outputs that `--state` pairs up."""

import re
import shlex
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import onnx
import onnx_ir as ir

from capsc.frontends.onnx import recurrent, source
from capsc.frontends.onnx.state import set_state, state_of
from capsc.frontends.options import ImportOptions
from capsc.ir.errors import CapscError, CapscWarning, UsageError
from capsc.ir.graph import activations, name_of, shape_of
from capsc.ir.graph_builder import Names
from capsc.ir.movement import only_moves
from capsc.ir.state import State, port_inputs, port_outputs, set_states

Pairs = dict[str, str]
"""For each input that holds state, the tensor that is its value in the next run."""

_STATE_WORDS = re.compile(r"(?i)state|cache|hidden|memory|history|context|buffer|past")
_DIRECTIONS = re.compile(r"(?i)(in|out)(put)?|new|next|prev(ious)?|old|past|present|[0n]$|[\W_]")
"""What tells the names of a state's two ends apart, as in h0 and hn, or cache and new_cache."""


def parse_pairs(given: str | Iterable[str] | Mapping[str, str]) -> Pairs:
    """From a mapping, or from texts of the form INPUT=OUTPUT."""
    if isinstance(given, Mapping):
        return dict(given)
    pairs = {}
    for text in [given] if isinstance(given, str) else given:
        x, _, y = str(text).partition("=")
        if not x or not y or x in pairs:
            raise UsageError(
                f"--state {text} does not pair a new input with an output.",
                "Give each input once, as in --state h=h_next.",
            )
        pairs[x] = y
    return pairs


def expose_state(
    proto: onnx.ModelProto, options: ImportOptions
) -> tuple[onnx.ModelProto, ImportOptions, Pairs]:
    """The model and the options with which to trace it, and its pairs.

    Its ports come first. `proto` is not edited.
    """
    pairs = state_of(proto) | _checked(proto.graph, parse_pairs(options.state), options)
    if not pairs:
        return proto, options, {}
    original, proto = proto, onnx.ModelProto()
    proto.CopyFrom(original)
    graph = proto.graph
    ports = list(options.outputs or (y.name for y in graph.output if y.name not in pairs.values()))
    if not ports or all(x.name in pairs for x in graph.input):
        raise CapscError(
            "With that state, the model has no input or no output left.",
            "Pair fewer with --state, or name a result with --output.",
        )
    options = replace(options, outputs=tuple(ports))
    if options.stateless:
        set_state(proto, {})
        return (
            proto,
            replace(options, constants=dict.fromkeys(pairs, 0) | {**options.constants}),
            {},
        )
    pairs = _with_own_outputs(graph, pairs, ports)
    set_state(proto, pairs)
    inputs = sorted(original.graph.input, key=lambda value: value.name in pairs)
    del graph.input[:]
    graph.input.extend(inputs)
    return proto, options, pairs


def _checked(graph: onnx.GraphProto, pairs: Pairs, options: ImportOptions) -> Pairs:
    inputs, outputs = ([value.name for value in ends] for ends in (graph.input, graph.output))
    for x, y in pairs.items():
        if x not in inputs or y not in source.tensor_names(graph):
            name, role = (x, "input") if x not in inputs else (y, "output")
            raise CapscError(
                f"--state names '{name}', which is not an {role} of the model.",
                f"Its inputs are {inputs}, and its outputs {outputs}.",
            )
        if x in options.constants:
            raise UsageError(f"--state and --constant both name '{x}'.", "Give one of the two.")
    return pairs


def _with_own_outputs(graph: onnx.GraphProto, pairs: Pairs, ports: list[str]) -> Pairs:
    """A state's output must be no port, no input and no other state's."""
    names, taken, own = Names(), {*ports, *(value.name for value in graph.input)}, {}
    names.reserve(source.tensor_names(graph))
    for x, y in pairs.items():
        own[x] = names.fresh(f"{x}.next") if y in taken else y
        if y in taken:
            graph.node.append(onnx.helper.make_node("Identity", [y], [own[x]], own[x]))
        taken.add(y)
    return own


def mark_states(graph: ir.Graph, pairs: Pairs) -> None:
    """Make states of the pairs that the traced graph still reads."""
    ends = {name_of(value): value for value in (*graph.inputs, *graph.outputs)}
    traced = {first: ends[last] for first, last in pairs.items() if last in ends}
    for name in traced.keys() - ends.keys():
        graph.outputs.remove(traced[name])
    states = [State(ends[name], y) for name, y in traced.items() if name in ends]
    for x, y in states:
        if shape_of(x) != shape_of(y) or not x.dtype == y.dtype == ir.DataType.FLOAT:
            raise CapscError(
                f"'{y.name}', which is {_described(y)}, cannot be the next value of the input "
                f"'{x.name}', which is {_described(x)}.",
                "A state's two ends must be float tensors of one shape. Check --state and --shape.",
            )
    set_states(graph, states)
    if not port_inputs(graph):
        raise CapscError("The model reads no input but its state.", "Check --state and --output.")


def _described(value: ir.Value) -> str:
    return f"{str(value.dtype).lower()} {list(shape_of(value))}"


def suggest_states(graph: ir.Graph) -> None:
    """Warn of ports that look like the two ends of a state."""
    inputs, outputs, flags = port_inputs(graph), port_outputs(graph), []
    for x in inputs if len(inputs) > 1 and len(outputs) > 1 else ():
        alike = [y for y in outputs if shape_of(y) == shape_of(x)]
        if found := [y for y in alike if _share_a_stem(x, y)] or [
            y for y in alike if _continues(x, y)
        ]:
            outputs.remove(found[0])
            flags.append(f"--state {shlex.quote(f'{x.name}={found[0].name}')}")
    if flags and len(flags) < len(inputs):
        warnings.warn(
            "Some inputs and outputs look like state that goes from one run to the next. They are "
            f"compiled as ordinary ports. To have the model keep them, give {' '.join(flags)}.",
            CapscWarning,
            stacklevel=1,
        )


def _share_a_stem(x: ir.Value, y: ir.Value) -> bool:
    first, second = (_DIRECTIONS.sub("", name_of(value)).lower() for value in (x, y))
    return first == second and bool(re.search("[a-z]", first))


def _continues(x: ir.Value, y: ir.Value) -> bool:
    """Whether both are named like state, or are the first and last state of a recurrent layer."""
    if all(_STATE_WORDS.search(name_of(value)) for value in (x, y)):
        return True
    last = _unmoved(y)
    layer = last.producer()
    if layer is None or layer.op_type not in recurrent.OPS or last is layer.outputs[0]:
        return False
    # The outputs after the first, Y_h and Y_c, go with the inputs initial_h and initial_c.
    first = layer.inputs[4 + layer.outputs.index(last) :][:1]
    return any(value is not None and _unmoved(value) is x for value in first)


def _unmoved(value: ir.Value) -> ir.Value:
    while (node := value.producer()) and only_moves(node):
        value = activations(node)[0]
    return value
