"""From subgraphs to an ONNX model: its inputs, its outputs and its state."""

import difflib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends.files import EXPORT_AGAIN
from capsc.frontends.inputs import static_shape
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.options import ImportOptions
from capsc.frontends.tflite import refusals
from capsc.frontends.tflite.dilation import fold_dilations
from capsc.frontends.tflite.model import Subgraph, Tensor
from capsc.frontends.tflite.translate import Translator
from capsc.ir.errors import CapscError
from capsc.ir.graph import DOMAIN, Shape, constant_of, dtype_of, name_of, shape_of, tensors
from capsc.ir.state import STATE_KEY


def convert(subgraphs: Sequence[Subgraph], options: ImportOptions) -> onnx.ModelProto:
    subgraphs = [fold_dilations(graph, options.outputs) for graph in subgraphs]
    main, translator = subgraphs[0], Translator(subgraphs)
    options = replace(options, sizes=_numbered_sizes(main, options.sizes) | dict(options.sizes))
    try:
        for tensor in dict.fromkeys(main.inputs):
            translator.b.begin(tensor.name)
            value = translator.values.input(tensor.name, _shape(tensor, options), tensor)
            translator.scope[tensor] = translator.values.rounded(value, tensor)
        translator.run()
        outputs = _outputs(main, translator, options.outputs)
        states = _states(main, translator, list(outputs.values()))
    except Unsupported as error:
        raise CapscError(f"capsc cannot read the model: {error}", "Change the model.") from None
    model = translator.b.model
    pairs = [{"input": name_of(x), "output": f"{name_of(x)}.next"} for x in states]
    outputs |= {pair["output"]: y for pair, y in zip(pairs, states.values(), strict=True)}
    for value in tensors(model.graph):
        if value.name in outputs and outputs[value.name] is not value:
            value.name = f"{value.name}.stored"
    for name, value in outputs.items():
        translator.b.add_output(name, value)
    translator.b.finish()
    for value in [value for value in model.graph.inputs if not value.uses()]:
        model.graph.inputs.remove(value)
    if pairs:
        model.metadata_props[STATE_KEY] = json.dumps(pairs)
    del model.opset_imports[DOMAIN]
    return ir.to_proto(model)


def _numbered_sizes(main: Subgraph, sizes: Mapping[str, int]) -> dict[str, int]:
    """The free axes may also go by tf2onnx's names, `unk__N`, which count upwards."""
    numbered = sorted((key for key in sizes if key.startswith("unk__")), key=lambda k: (len(k), k))
    free = [f"{x.name}_{axis}" for x in main.inputs for axis in x.free_axes if axis]
    return {key: sizes[old] for key, old in zip(free, numbered, strict=False)}


def _shape(tensor: Tensor, options: ImportOptions) -> Shape:
    """The file holds 1 for an axis that was left free, which is right only for the batch."""
    shape: list[int | str] = list(tensor.shape)
    for axis in filter(None, tensor.free_axes):
        key = f"{tensor.name}_{axis}"
        if tensor.shape[axis] <= 1 or key in options.sizes or tensor.name in options.shapes:
            shape[axis] = key
    if 0 in shape:
        raise CapscError(f"Input '{tensor.name}' is empty: its shape is {shape}.", EXPORT_AGAIN)
    return static_shape(tensor.name, shape, options)


def _outputs(main: Subgraph, translator: Translator, names: Sequence[str]) -> dict[str, ir.Value]:
    """`names` may also be those of ONNX tensors within an operator, which a refusal can suggest."""
    own = {tensor.name: tensor for tensor in main.tensors}
    inner = {value.name: value for value in tensors(translator.b.graph)}
    names = names or [tensor.name for tensor in main.outputs]
    if not names:
        raise CapscError("The model has no outputs.", EXPORT_AGAIN)
    for name in names:
        if name not in own and name not in inner:
            close = difflib.get_close_matches(name, own)
            raise CapscError(
                f"The model has no tensor '{name}'.",
                f"Its outputs are {[tensor.name for tensor in main.outputs]}."
                + (f" Similar names are {close}." if close else ""),
            )
    wanted = [own[name] for name in names if name in own]
    if not all(tensor in translator.scope for tensor in wanted):
        _refuse(main, translator, wanted)
    computed = _computed(main, translator)
    for name in names:
        if name in own and own[name] not in computed:
            raise CapscError(
                f"Output '{name}' is not a tensor that is computed from the model's input.",
                "Choose the outputs with --output.",
            )
    return {name: computed[own[name]] if name in own else inner[name] for name in names}


def _computed(main: Subgraph, translator: Translator) -> dict[Tensor, ir.Value]:
    return {
        tensor: value
        for tensor, value in translator.scope.items()
        if isinstance(value, ir.Value) and constant_of(value) is None and tensor not in main.inputs
    }


def _refuse(main: Subgraph, translator: Translator, wanted: Sequence[Tensor]) -> None:
    """Name the faults that `wanted`, or the state, depends on."""
    written = [it for operator in translator.lost_writes for it in operator.inputs if it]
    needed = refusals.needed_by(main, [*wanted, *written]).union(translator.lost_writes)
    if reasons := {it: reason for it, reason in translator.faults.items() if it in needed}:
        raise refusals.refusal(reasons, wanted, _computed(main, translator))


def _states(
    main: Subgraph, translator: Translator, outputs: list[ir.Value]
) -> dict[ir.Value, ir.Value]:
    """The state inputs that `outputs` depend on, in this run or a later one, and what follows each.

    A variable that no run assigns to becomes a constant.
    """
    graph, states = translator.b.graph, translator.variables.inputs()
    following, pending, seen = {}, list(outputs), set()
    while pending:
        if (value := pending.pop()) in seen:
            continue
        seen.add(value)
        if node := value.producer():
            pending += filter(None, node.inputs)
        elif value in states:
            if translator.lost_writes:
                _refuse(main, translator, [])
            translator.b.begin(name_of(value))
            if after := translator.variables.next_state(value):
                following[value] = after
                pending.append(after)
            else:
                graph.inputs.remove(value)
                value.const_value = ir.Tensor(np.zeros(shape_of(value), dtype_of(value)))
    return {value: following[value] for value in states if value in following}
