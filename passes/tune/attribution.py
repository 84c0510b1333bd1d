"""How much of the error in the outputs each layer of an integer graph is to blame for.

A layer's own error is its integer result less what the float layer makes of the very same input.
That error alone is added to the float model, and what reaches the outputs is the layer's share.
So a coarse tensor that nothing depends on ranks low, and a layer is not blamed for its input.

The integer graph must not be laid out yet, so that its tensors match the source's.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.data import Samples
from capsc.ir.graph import Array, activations, dtype_of, name_of, shape_of, tensors
from capsc.ir.ops import IntegerOp, QConcat, op_of, to_proto
from capsc.ir.ops.copy import only_moves
from capsc.ir.outputs import describe_outputs
from capsc.ir.plan import layers_of
from capsc.ir.quantization import QuantParams
from capsc.ir.reference import trace
from capsc.ir.session import Session
from capsc.ir.state import port_outputs, states_of
from capsc.passes.quantize.calibrate import observe
from capsc.passes.quantize.prequantized import fixed_ranges
from capsc.passes.tune.weighing import Weighing

_MOST_WORK = 8 * 10**9
"""In MACs, over all the runs of the float model that one measurement takes."""
_MACS_PER_VALUE = 30
"""A rough allowance for the element-wise work on each value of a tensor."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 2, 48
_ZERO, _ONE = np.zeros((), np.float32), np.ones((), np.float32)


@dataclass
class Blame:
    """Sums over the samples, for one layer or one input of the model."""

    name: str
    op: str
    qparams: QuantParams
    is_fixed: bool
    """Whether the source model came with those quantization parameters."""
    tensor: str = ""
    """The float tensor that its result stands for."""
    is_output: bool = False
    """Whether an output of the model holds its result, perhaps moved or joined to others."""
    noise: float = 0
    """The power that it adds to the outputs over their variance, as `Weighing` counts it."""
    values: int = 0
    saturated: int = 0
    peak: float = 0
    """The largest magnitude among its values."""
    clipping: float = 0
    """This and the next two are the square error in its own result, by cause."""
    rounding: float = 0
    arithmetic: float = 0
    """Rounded and pruned weights, and tables."""

    def add(self, got: Array, wanted: Array) -> None:
        within = np.clip(wanted, *self.qparams.range)
        nearest = self.qparams.dequantize(self.qparams.quantize(wanted))
        self.values += wanted.size
        self.saturated += int(np.sum(np.abs(wanted - within) > self.qparams.scale))
        self.peak = max(self.peak, float(np.abs(wanted).max()))
        self.clipping += _power(wanted - within)
        self.rounding += _power(nearest - within)
        self.arithmetic += max(_power(got - within) - _power(nearest - within), 0)


class Attribution:
    """For a float graph, and any integer graph that differs from `integer` in its weights alone."""

    def __init__(self, source: ir.Model, integer: ir.Model) -> None:
        self._source = source
        self._inputs = [name_of(value) for value in source.graph.inputs]
        self._outputs = describe_outputs(source)
        self._counterparts = _counterparts(source, integer)
        self._last = _writers(port_outputs(integer.graph))
        self._fixed = fixed_ranges(source).keys()
        self._inner = [name for name in self._counterparts if name not in self._inputs]
        self._own = Session(_tapped(source, self._inner), [f"{n}.own" for n in self._inner])
        self._ends = Session(_tapped(source, self._inner), [y.name for y in self._outputs])
        self._work = sum(
            layer.op.macs(*layer.input_shapes) + _MACS_PER_VALUE * math.prod(shape_of(layer.output))
            for layer in layers_of(integer.graph)
        )

    def measure(
        self, integer: ir.Model, samples: Samples, apart: Collection[str] | None = None
    ) -> list[Blame]:
        """On as many of the first samples as take a few seconds at most.

        With `apart`, only those layers are measured, each on what the float model feeds it. One
        integer graph can then try a change to each of them, whatever errors the others add.
        """
        all_qparams = {name_of(value): qparams(value) for value in tensors(integer.graph)}
        blames = {
            tensor: Blame(
                name, op, all_qparams[tensor], tensor in self._fixed, tensor, name in self._last
            )
            for tensor, (name, op) in self._counterparts.items()
            if apart is None or (name in apart and tensor in self._inner)
        }
        affordable = _MOST_WORK // max(self._work * len(blames), 1)
        firsts = self._first_inputs(samples)
        exacts = [self._disturbed(x, {}) for x in firsts]
        weighing = Weighing(self._outputs, [np.stack(each) for each in zip(*exacts, strict=True)])
        count = min(max(affordable, _FEWEST_SAMPLES), len(firsts))
        for x, exact in zip(firsts[:count], exacts, strict=False):
            floats = x | self._results(x)
            given = x if apart is None else floats
            fed = {name: all_qparams[name].quantize(each)[None] for name, each in given.items()}
            stored = fed | {name_of(node.outputs[0]): y for node, y in trace(integer, fed)}
            got = {
                name: all_qparams[name].dequantize(stored[name][0]) for name in self._counterparts
            }
            read = got | {name: all_qparams[name].dequantize(each[0]) for name, each in fed.items()}
            wanted = x | self._results(read)
            for tensor, blame in blames.items():
                # A float layer has no answer outside its domain, where earlier errors can put it.
                own = np.where(np.isfinite(wanted[tensor]), wanted[tensor], got[tensor])
                blame.add(got[tensor], own)
                error = _within_reach(got[tensor] - own, floats[tensor], blame.qparams)
                outputs = self._disturbed(x, {tensor: error})
                blame.noise += weighing.noise(outputs, exact) / count
        return list(blames.values())

    def _first_inputs(self, samples: Samples) -> list[dict[str, Array]]:
        """With the state that the float model has at each sample, if it has any."""
        if states_of(self._source.graph):
            seen: Iterable[Mapping[str, Array]] = observe(self._source, samples, [])
        else:
            seen = ({k: x[0] for k, x in batch.inputs.items()} for batch in samples.batches(1))
        firsts = itertools.islice(seen, _MOST_SAMPLES)
        return [{name: each[name] for name in self._inputs} for each in firsts]

    def _results(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """What each float layer computes, when it reads the `given` tensors in place of its own."""
        if not self._inner:
            return {}
        feeds = {name: given[name] for name in self._inputs}
        for name in self._inner:
            feeds[f"{name}.kept"] = _ZERO if name in given else _ONE
            feeds[f"{name}.added"] = given.get(name, _ZERO)
        return dict(zip(self._inner, self._own(feeds).values(), strict=True))

    def _disturbed(self, x: Mapping[str, Array], errors: Mapping[str, Array]) -> list[Array]:
        feeds = {name: x[name] + errors.get(name, _ZERO) for name in self._inputs}
        for name in self._inner:
            feeds |= {f"{name}.kept": _ONE, f"{name}.added": errors.get(name, _ZERO)}
        return [y.astype(np.float64) for y in self._ends(feeds).values()]


def _within_reach(error: Array, exact: Array, params: QuantParams) -> Array:
    """No error takes a tensor out of its range: a variance, for one, never becomes negative."""
    low, high = params.range
    exact = np.nan_to_num(exact)
    error = np.clip(error, np.minimum(low - exact, 0), np.maximum(high - exact, 0))
    return np.asarray(error, np.float32)


def _counterparts(source: ir.Model, integer: ir.Model) -> dict[str, tuple[str, str]]:
    """The first float tensor that each layer's result stands for, with the layer's name and op."""
    shapes = {name_of(v): shape_of(v) for v in tensors(source.graph) if dtype_of(v) == np.float32}
    counterparts, taken = {}, set()
    for value in tensors(integer.graph):
        origin = _origin(value)
        if origin in taken or shapes.get(name_of(value)) != shape_of(value):
            continue
        taken.add(origin)
        if (node := origin.producer()) and isinstance(op := op_of(node), IntegerOp):
            counterparts[name_of(value)] = (
                node.name or "",
                op.label(*map(shape_of, activations(node))),
            )
        else:
            counterparts[name_of(value)] = name_of(value), "Input"
    return counterparts


def _origin(value: ir.Value) -> ir.Value:
    """The input or the computed tensor of which this is a copy."""
    while (node := value.producer()) and only_moves(node):
        value = activations(node)[0]
    return value


def _writers(values: Iterable[ir.Value]) -> set[str]:
    """The layers that compute those tensors, or the parts that they are joined from."""
    names = set()
    for node in filter(None, (_origin(value).producer() for value in values)):
        names.add(node.name or "")
        if isinstance(op_of(node), QConcat):
            names |= _writers(activations(node))
    return names


def _tapped(source: ir.Model, names: Collection[str]) -> onnx.ModelProto:
    """Each named tensor T becomes T.own · T.kept + T.added, of which the last two are inputs."""
    proto, helper, nodes = to_proto(source), onnx.helper, []
    for node in proto.graph.node:
        nodes.append(node)
        for index, name in enumerate(node.output):
            if name in names:
                node.output[index] = f"{name}.own"
                nodes += [
                    helper.make_node("Mul", [f"{name}.own", f"{name}.kept"], [f"{name}.rest"]),
                    helper.make_node("Add", [f"{name}.rest", f"{name}.added"], [name]),
                ]
                proto.graph.input.extend(
                    helper.make_tensor_value_info(f"{name}.{role}", onnx.TensorProto.FLOAT, None)
                    for role in ("kept", "added")
                )
    del proto.graph.node[:]
    proto.graph.node.extend(nodes)
    return proto


def _power(x: Array) -> float:
    return float(np.square(x, dtype=np.float64).sum())
