"""Lower LSTM, GRU and RNN: each direction is a pointwise Conv of all steps, then a `Recurrence`.

A backward direction runs forwards over the reversed sequence. Nodes have the time-major layout,
as the frontend leaves them.
"""

import json
import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import choice, clamp_of, constant_input, setting
from capsc.ir.editing import is_used
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, activations, constant_of, name_of, shape_of
from capsc.ir.ops import Recurrence
from capsc.ir.ops.recurrence import (
    CELL_CLIP_KEY,
    FUNCTION_COUNTS,
    FUNCTIONS,
    GATE_FUNCTIONS,
    STATE_QPARAMS_KEY,
)
from capsc.ir.quantization import QuantParams, set_qparams, set_weight_scales, weight_scales_of
from capsc.ir.rewriting import Rewrite, hand_over, take_over

# The positions of the ONNX ops' inputs.
_X, _INPUT_WEIGHTS, _WEIGHTS, _BIAS, _LENGTHS, _HIDDEN, _CELL, _PEEPHOLES = range(8)

_DEFAULT_FUNCTIONS = {
    "LSTM": ["Sigmoid", "Tanh", "Tanh"],
    "GRU": ["Sigmoid", "Tanh"],
    "RNN": ["Tanh"],
}
_DEFAULT_SETTINGS = {"Affine": (1.0, 0.0), "HardSigmoid": (0.2, 0.5), "ScaledTanh": (1.0, 1.0)}
"""Alpha and beta, for the functions that take them."""
_STATE_FORMATS = [[(16, 0), (16, 0)], *([(8, zero), (16, 0)] for zero in range(-128, 128))]
"""The widths and zero points that an LSTM's states can keep. Any others become our own 16 bits."""
_ENOUGH_PIXELS, _MOST_STEPS_IN_A_ROW = 4, 16
"""A convolution is near its best speed with rows of 4 pixels. Longer rows only take more RAM."""


def lower_recurrent(node: ir.Node) -> None:
    if not activations(node) or node.attributes.get_int("layout", 0) != 0:
        return
    r, mode = Rewrite(node), choice(node, "direction", "forward", "reverse", "bidirectional")
    backwards = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}[mode]
    runs = [_Direction(r, node, *each).results() for each in enumerate(backwards)]
    fixed, _ = _source_rules(node)
    for number, (old, parts) in enumerate(zip(node.outputs, zip(*runs, strict=True), strict=False)):
        if is_used(old):
            axis = 0 if number else 1
            expanded = [r.reshape(x, (*shape_of(x)[:axis], 1, *shape_of(x)[axis:])) for x in parts]
            hand_over(old, joined := _concat(r, expanded, axis))
            if fixed:
                _drop_rounding(joined, fixed[number // 2])
    r.graph.remove(node, safe=True)


@dataclass(frozen=True)
class _Direction:
    r: Rewrite
    node: ir.Node
    number: int
    is_backward: bool

    def results(self) -> list[ir.Value]:
        """Every hidden state, as [steps, batch, units], and the last of each state."""
        r, x = self.r, self.node.inputs[_X]
        assert x is not None
        steps, batch, _ = shape_of(x)
        initial = [self._initial(at, batch) for at in (_HIDDEN, _CELL)]
        initial = initial if self.node.op_type == "LSTM" else initial[:1]
        lengths = setting(self.node, _LENGTHS, "sequence lengths")
        lengths = np.full(batch, steps) if lengths is None else lengths
        if lengths.min() < 1 or lengths.max() > steps:
            raise NodeError(self.node, f"its sequence lengths must be from 1 to {steps}.")
        if lengths.min() == lengths.max():
            return self._run(x, initial, int(lengths[0]))
        items = [
            self._run(_part(r, x, 1, n, n + 1), [_part(r, s, 0, n, n + 1) for s in initial], length)
            for n, length in enumerate(lengths.tolist())
        ]
        parts = enumerate(zip(*items, strict=True))
        return [_concat(r, list(each), 0 if number else 1) for number, each in parts]

    def _run(self, x: ir.Value, initial: list[ir.Value], length: int) -> list[ir.Value]:
        r, (steps, batch, _) = self.r, shape_of(x)
        op = self._recurrence(batch)
        projection = self._projection(self._in_running_order(_part(r, x, 0, 0, length)), op)
        name = f"{name_of(projection)}.{op.cell.lower()}"
        outputs = [r.new_tensor(name, shape) for shape in op.output_shapes(shape_of(projection))]
        label = f"{self.node.name or name}.recurrence"
        r.insert(new := op.to_node(r.graph, [projection, *initial], outputs, label))
        self._keep_scales(_WEIGHTS, new.inputs[1 + len(initial)])
        if fixed := _source_rules(self.node)[0]:
            for value, params in zip(outputs, [fixed[0], *fixed], strict=False):
                set_qparams(value, params)
        y, *last = outputs[: 1 + len(initial)]
        return [r.pad(self._in_running_order(y), 0, 0, steps - length), *last]

    def _in_running_order(self, x: ir.Value) -> ir.Value:
        steps = shape_of(x)[0]
        return _part(self.r, x, 0, steps - 1, -1, -1) if self.is_backward else x

    def _initial(self, at: int, batch: int) -> ir.Value:
        shape = (batch, constant_input(self.node, _WEIGHTS, "weights").shape[2])
        value = self.node.inputs[at] if at < len(self.node.inputs) else None
        if value is None:
            return self.r.constant("initial", np.zeros(shape))
        if (array := constant_of(value)) is not None:
            return self.r.constant("initial", array[self.number])
        return self.r.reshape(_part(self.r, value, 0, self.number, self.number + 1), shape)

    def _biases(self) -> Array:
        """[2, gates · units]: those of the input's product, and those of the hidden state's."""
        rows = constant_input(self.node, _WEIGHTS, "weights").shape[1]
        bias = setting(self.node, _BIAS, "bias")
        return np.zeros((2, rows), np.float32) if bias is None else bias[self.number].reshape(2, -1)

    def _projection(self, x: ir.Value, op: Recurrence) -> ir.Value:
        r, (steps, batch, depth) = self.r, shape_of(x)
        count = _steps_in_a_row(steps, batch)
        size = (steps // count, count * batch)
        image = r.transpose(r.reshape(x, (1, *size, depth)), (0, 3, 1, 2))
        matrix = constant_input(self.node, _INPUT_WEIGHTS, "weights")[self.number]
        weights, bias = r.constant("weights", matrix[..., None, None]), self._biases().sum(0)
        self._keep_scales(_INPUT_WEIGHTS, weights)
        if op.reset_bias is not None:
            bias[-op.units :] = self._biases()[0, -op.units :]
        return r.add("Conv", [image, weights, r.constant("bias", bias)], (1, len(matrix), *size))

    def _keep_scales(self, at: int, weights: ir.Value | None) -> None:
        scales = weight_scales_of(self.node.inputs[at])
        if weights is not None and scales is not None and len(scales) == shape_of(weights)[0]:
            set_weight_scales(weights, scales)

    def _recurrence(self, batch: int) -> Recurrence:
        node, attributes = self.node, self.node.attributes
        weights = constant_input(node, _WEIGHTS, "weights")[self.number]
        peepholes, units = setting(node, _PEEPHOLES, "peepholes"), weights.shape[1]
        own = None if peepholes is None else peepholes[self.number].reshape(3, -1)
        names, alphas, betas = zip(*self._functions(), strict=True)
        is_linear_first = attributes.get_int("linear_before_reset", 0)
        return Recurrence(
            cell=node.op_type,  # type: ignore[arg-type]
            weights=weights,
            reset_bias=self._biases()[1, -units:] if is_linear_first else None,
            peepholes=own if own is not None and own.any() else None,
            batch=batch,
            functions=names,
            alphas=alphas,
            betas=betas,
            clip=float(attributes.get_float("clip", 0.0)),
            cell_clip=_source_rules(node)[1],
            coupled=int(bool(attributes.get_int("input_forget", 0))),
        )

    def _functions(self) -> list[tuple[str, float, float]]:
        """Each with its alpha and beta. Only the functions that take those use up a value."""
        node, count = self.node, FUNCTION_COUNTS[self.node.op_type]
        spellings = {name.lower(): name for name in FUNCTIONS}
        alphas, betas = (
            iter(node.attributes.get_floats(f"activation_{name}", [])) for name in ("alpha", "beta")
        )
        found = []
        for given in node.attributes.get_strings("activations", []) or (
            _DEFAULT_FUNCTIONS[node.op_type] * 2
        ):
            if (name := spellings.get(given.lower())) is None:
                known = ", ".join(FUNCTIONS)
                raise NodeError(node, f"its activation is '{given}', and capsc has {known}.")
            alpha, beta = _DEFAULT_SETTINGS.get(name, (1.0, 0.0))
            if name in _DEFAULT_SETTINGS:
                alpha, beta = next(alphas, alpha), next(betas, beta)
            found.append((name, alpha, beta))
        found = found[self.number * count :][:count]
        if len(found) < count:
            raise NodeError(node, f"it needs {count} activations for each direction.")
        if node.op_type != "RNN" and found[0][0] not in GATE_FUNCTIONS:
            raise NodeError(node, f"its gates must use {' or '.join(GATE_FUNCTIONS)}.")
        return found


def _steps_in_a_row(steps: int, batch: int) -> int:
    """The fewest that divide the sequence and give enough pixels; an even number, if possible."""
    divisors = [n for n in range(1, min(steps, _MOST_STEPS_IN_A_ROW) + 1) if steps % n == 0]
    enough = [n for n in divisors if n * batch >= _ENOUGH_PIXELS] or divisors[-1:]
    return min(enough, key=lambda n: (batch < _ENOUGH_PIXELS and n * batch % 2, n))


def _part(r: Rewrite, x: ir.Value, axis: int, start: int, stop: int, step: int = 1) -> ir.Value:
    """The items range(start, stop, step) along an axis."""
    shape, items = list(shape_of(x)), range(start, stop, step)
    if items == range(shape[axis]):
        return x
    if (array := constant_of(x)) is not None:
        return r.constant("part", array.take(items, axis))
    end, shape[axis] = stop if stop >= 0 else -shape[axis] - 1, len(items)
    bounds = {"start": start, "end": end, "axis": axis, "step": step}
    return r.add("Slice", [x, *(r.ints(role, [n]) for role, n in bounds.items())], tuple(shape))


def _concat(r: Rewrite, parts: list[ir.Value], axis: int) -> ir.Value:
    shape = list(shape_of(parts[0]))
    shape[axis] = sum(shape_of(part)[axis] for part in parts)
    return r.add("Concat", parts, tuple(shape), axis=axis) if len(parts) > 1 else parts[0]


def _source_rules(node: ir.Node) -> tuple[list[QuantParams], float]:
    """From an LSTM's metadata: the parameters to which its source rounds the hidden state and the
    cell state, if it does; and the bound on the cell state, or 0."""
    metadata = node.metadata_props if node.op_type == "LSTM" else {}
    try:
        fixed = [QuantParams(*each) for each in json.loads(metadata.get(STATE_QPARAMS_KEY, "[]"))]
        clip = float(metadata.get(CELL_CLIP_KEY, 0))
        if 0 <= clip < math.inf and all(0 < params.scale < math.inf for params in fixed):
            formats = [(params.bits, params.zero_point) for params in fixed]
            if formats not in _STATE_FORMATS:
                return [], clip
            return fixed, min(clip or math.inf, -fixed[1].range[0])
    except (ValueError, TypeError):
        pass
    raise NodeError(node, "its metadata is damaged.", "Convert the model again from its source.")


def _drop_rounding(value: ir.Value, params: QuantParams) -> None:
    """Remove the Clips that stand for rounding `value` to parameters that it has already."""
    for reader in value.consumers():
        limits = clamp_of(reader)
        if limits and np.allclose(limits, params.range, rtol=1e-6):
            take_over(reader, Rewrite(reader).reshape(value, shape_of(value), always=True))
