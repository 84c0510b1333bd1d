"""What each output of a float graph means: whether it names a class, and where its channels lie."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape, activations, name_of, shape_of
from capsc.ir.movement import MOVES
from capsc.ir.state import port_inputs, port_outputs

Kind = Literal["classes", "binary", "capsules", "index", "vector", "values"]
"""How an output names a class.

classes: by its largest score. binary: by one probability, which is class 1 above a half.
capsules: by its longest row. index: it holds the result of an ArgMax. values: it names none.
vector: it may be logits, a regression or an embedding, which the graph cannot tell apart.
"""

THRESHOLD = 0.5
"""The probability above which a binary output says class 1."""

_MEANING_KEY = "ai.capsc.meaning"
_KINDS_KEY = "ai.capsc.output_kinds"
"""In the metadata of an integer graph: the kind of each output, in order."""

_SCORES = {"Softmax", "Sigmoid", "HardSigmoid", "Length"}
_CAPSULES = {"Squash", "DynamicRouting", "AttentionRouting"}
_NORMALISED = {"Div", "Mul"}
"""A vector that ends so is an embedding or a gated value, and not logits."""
_SAME_MEANING = {*MOVES, "Identity", "Cast", "Clip"}
_SMALLEST_AUTOENCODER = 8
"""With fewer features than this, it is likely chance that there are as many classes."""
_FEWEST_TO_TELL = 8
_DOUBT = 0.35
"""What a trained classifier leaves to the losing classes, as a share of what chance leaves them."""
_LOGIT_SPREAD = 4
"""The logits of one classifier vary alike: their standard deviations are within this factor."""


@dataclass(frozen=True)
class Output:
    name: str
    shape: Shape
    kind: Kind = "values"
    channel_axis: int | None = None
    """None for a single value."""
    has_scores: bool = False
    """Whether some of its channels are probabilities or capsules, whose full scale is 1."""

    @property
    def has_classes(self) -> bool:
        return self.kind in ("classes", "binary", "capsules", "index")

    @property
    def class_count(self) -> int | None:
        """None where there are no classes, or the shape does not tell how many."""
        if self.kind in ("values", "index"):
            return None
        return 2 if self.kind == "binary" else _sizes(self.shape)[0]

    def classify(self, y: Array) -> Array | None:
        """The class of each of [samples, *shape]. For a vector, where its largest value is."""
        rows = y.reshape(len(y), -1)
        if self.kind == "values" or (self.kind == "index" and rows.shape[1] > 1):
            return None
        if self.kind == "index":
            return np.asarray(np.rint(rows[:, 0]), np.int64)
        if self.kind == "binary":
            return np.asarray(rows[:, 0] > THRESHOLD, np.int64)
        if self.kind == "capsules":
            rows = np.linalg.norm(y.reshape(len(y), _sizes(self.shape)[0], -1), axis=2)
        return np.asarray(rows.argmax(axis=1))

    def given(self, y: Array) -> "Output":
        """A vector counts as classes if the float model's results `y` behave like logits."""
        is_logits = self.kind == "vector" and _like_logits(y.reshape(len(y), -1).astype(float))
        return replace(self, kind="classes") if is_logits else self


def describe_outputs(model: ir.Model) -> list[Output]:
    """From the graph alone. Requires a float graph with static shapes."""
    input_sizes = {math.prod(shape_of(value)) for value in port_inputs(model.graph)}
    outputs = []
    for value in port_outputs(model.graph):
        if stored := value.metadata_props.get(_MEANING_KEY):
            outputs.append(Output(name_of(value), shape_of(value), *json.loads(stored)))
            continue
        shape, origins = shape_of(value), _origins(value)
        kind = _kind(shape, origins, input_sizes)
        axis = shape.index(_sizes(shape)[0]) if kind == "capsules" else _channel_axis(value)
        has_scores = not origins.isdisjoint(_SCORES | _CAPSULES)
        outputs.append(Output(name_of(value), shape, kind, axis, has_scores))
    return outputs


def set_meaning(value: ir.Value, output: Output) -> None:
    """Keep what an output means, before a pass changes the nodes that tell."""
    meaning = output.kind, output.channel_axis, output.has_scores
    value.metadata_props[_MEANING_KEY] = json.dumps(meaning)


def store_kinds(integer: ir.Model, outputs: Sequence[Output]) -> None:
    integer.metadata_props[_KINDS_KEY] = json.dumps([output.kind for output in outputs])


def stored_kinds(integer: ir.Model) -> list[Kind]:
    stored = integer.metadata_props.get(_KINDS_KEY)
    return json.loads(stored) if stored else ["values"] * len(port_outputs(integer.graph))


def _sizes(shape: Shape) -> list[int]:
    return [size for size in shape if size > 1]


def _origins(value: ir.Value) -> set[str]:
    """The ops that computed the values, before they were only moved or joined."""
    found, waiting, seen = set(), [value], set()
    while waiting:
        if (node := waiting.pop().producer()) is None or node in seen:
            continue
        seen.add(node)
        if node.op_type in _SAME_MEANING or node.op_type == "Concat":
            waiting += activations(node)
        elif node.op_type == "Log" and _origins(activations(node)[0]) == {"Softmax"}:
            found.add("LogSoftmax")
        else:
            found.add(node.op_type)
    return found


def _kind(shape: Shape, origins: set[str], input_sizes: set[int]) -> Kind:
    sizes = _sizes(shape)
    are_scores = bool(origins) and origins <= _SCORES
    if origins == {"ArgMax"}:
        return "index"
    if not sizes:
        return "binary" if are_scores else "values"
    if len(sizes) > 1:
        return "capsules" if len(sizes) == 2 and origins and origins <= _CAPSULES else "values"
    if origins in ({"Softmax"}, {"LogSoftmax"}, {"Length"}):
        return "classes"
    if sizes[0] >= _SMALLEST_AUTOENCODER and sizes[0] in input_sizes:
        return "values"
    if are_scores:
        return "classes"
    return "vector" if origins.isdisjoint(_SCORES | _CAPSULES | _NORMALISED) else "values"


def _like_logits(y: Array) -> bool:
    """Logits take both signs, vary alike, pick a clear winner, and not always the same one."""
    if len(y) < _FEWEST_TO_TELL or not np.isfinite(y).all() or not y.min() < 0 < y.max():
        return False
    confidence = np.mean(1 / np.exp(y - y.max(axis=1, keepdims=True)).sum(axis=1))
    spread, winners = y.std(axis=0), np.unique(y.argmax(axis=1))
    vary_alike = spread.max() < _LOGIT_SPREAD * spread.min()
    is_clear = 1 - confidence < _DOUBT * (1 - 1 / y.shape[1])
    return bool(is_clear and vary_alike and len(winners) > 1)


def _channel_axis(value: ir.Value) -> int | None:
    """Where the last layer's output channels end up. Failing that, the shortest axis."""
    shape = shape_of(value)
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) < 2:
        return axes[0] if axes else None
    traced = _traced_axis(value)
    return min(reversed(axes), key=shape.__getitem__) if traced is None else traced


def _traced_axis(value: ir.Value) -> int | None:
    """Walk back to a layer of weights, and bring its channel axis forward again."""
    path: list[tuple[ir.Node, ir.Value]] = []
    while (node := value.producer()) and node.op_type not in ("Conv", "Gemm", "MatMul"):
        if not (inputs := activations(node)):
            return None
        path.append((node, value))
        value = max(inputs, key=lambda x: math.prod(shape_of(x)))
    if node is None:
        return None
    shape = shape_of(value)
    axis: int | None = 1 if node.op_type == "Conv" else len(shape) - 1
    for node, result in reversed(path):
        if axis is None:
            break
        axis, shape = _axis_after(node, axis, shape, shape_of(result)), shape_of(result)
    return axis


def _axis_after(node: ir.Node, axis: int, before: Shape, after: Shape) -> int | None:
    if node.op_type == "Transpose":
        return list(node.attributes.get_ints("perm") or range(len(before))[::-1]).index(axis)
    if node.op_type not in ("Reshape", "Flatten", "Squeeze", "Unsqueeze"):
        return axis if len(before) == len(after) else None
    place = math.prod(before[:axis]), before[axis]
    return next((n for n, size in enumerate(after) if (math.prod(after[:n]), size) == place), None)
