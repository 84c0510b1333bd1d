"""Small TFLite models, and a way to run what the reader makes of them."""

import json

import numpy as np

from capsc.frontends import ImportOptions, tflite
from capsc.ir.session import Session
from support.tflite_files import (
    Graph,
    Tensor,
    bias_for,
    constant,
    int8_weights,
    op,
    single,
    weights,
)

SAME, VALID = 0, 1
RELU, RELU_N1_TO_1, RELU6, TANH, SIGN_BIT = range(1, 6)


def f32(*shape, **more):
    return Tensor(shape, **more)


def i8(*shape, scale=0.03, zero_point=-9, **more):
    return Tensor(shape, "int8", scale, zero_point, **more)


def window(h=1, w=1, padding=SAME, activation=0, **more):
    sizes = {"stride_h": h, "stride_w": w, "padding": padding}
    return sizes | {"fused_activation_function": activation} | more


def conv(x, filters, bias, y, **options):
    return single("CONV_2D", [x, filters, bias], y, "Conv2D", **window(**options))


def quantized_conv(x, y, filters=None, bias="int32", **options):
    filters = filters or int8_weights(y.shape[3], 3, 2, x.shape[3], axis=0)
    return conv(x, filters, bias_for(x, filters, y.shape[3], bias), y, **options)


def dense(x, matrix, bias, y, **options):
    return single("FULLY_CONNECTED", [x, matrix, bias], y, "FullyConnected", **options)


def dilated(x, y, filters, bias, axis=None):
    """Dilation 2 as TensorFlow spells it. A 1-D one has an axis of size 1 put in at `axis`."""
    if axis is None:
        block, pads, crops = [2, 2], [[2, 3], [2, 2]], [[0, 1], [0, 0]]
        image = batches = x.like(4, 6, 5, 3)
        result = back = y.like(4, 4, 3, 4)
    else:
        block, pads, crops = [2], [[4, 1]], [[0, 1]]
        batches, back = x.like(2, 6, 3), y.like(2, 4, 4)
        image, result = (t.like(*np.insert(t.shape, axis, 1)) for t in (batches, back))
    middle = conv(image, filters, bias, result, padding=VALID).ops
    if axis:
        middle.insert(0, op("EXPAND_DIMS", [batches, axis], image))
        middle.append(op("RESHAPE", [result, back.shape], back))
    first = op("SPACE_TO_BATCH_ND", [x, block, pads], batches)
    return Graph([x], [y], [first, *middle, op("BATCH_TO_SPACE_ND", [back, block, crops], y)])


def residual():
    x, a, b, c, d = i8(1, 6, 6, 4), *(i8(1, 6, 6, 4, scale=0.05) for _ in range(3)), i8(1, 4)
    matrix, y = int8_weights(5, 4), i8(1, 5, name="y")
    ops = [*quantized_conv(x, a, activation=RELU).ops, *quantized_conv(a, b).ops]
    ops += [op("ADD", [a, b], c, "Add"), op("MEAN", [c, [1, 2]], d, "Reducer")]
    x.name, c.name = "image", "sum"
    return Graph([x], [y], [*ops, *dense(d, matrix, bias_for(d, matrix, 5), y).ops])


def conv_16x8():
    x, y = Tensor((1, 4, 6, 4), "int16", 1e-4, name="x"), Tensor((1, 4, 6, 3), "int16", 3e-4)
    return quantized_conv(x, y, bias="int64")


def lstm(cell_clip=0.0, time_major=False):
    x, y = (f32(3, 1, n) if time_major else f32(1, 3, n) for n in (5, 4))
    matrices = [weights(4, depth, seed=gate) for depth in (5, 4) for gate in range(4)]
    biases = [weights(4, seed=gate) for gate in range(4)]
    states = [f32(1, 4, variable=True, name=name) for name in "hc"]
    operands = [x, *matrices, *[None] * 3, *biases, None, None, *states, *[None] * 4]
    options = {"fused_activation_function": TANH, "cell_clip": cell_clip, "time_major": time_major}
    kind, table = "UNIDIRECTIONAL_SEQUENCE_LSTM", "UnidirectionalSequenceLSTM"
    return single(kind, operands, y, table, **options)


def svdf():
    operands = [f32(1, 5), weights(6, 5), weights(6, 4), weights(3), f32(1, 24, variable=True)]
    return single("SVDF", operands, f32(1, 3), "SVDF", rank=2, fused_activation_function=RELU)


def running_sum(start, assigns=True):
    """y = total + x, where `total` is a resource variable."""
    x, total, y = f32(1, 3, name="x"), f32(1, 3, name="total"), f32(1, 3, name="y")
    handle, again = Tensor((), "resource"), Tensor((), "resource")
    named = {"container": "", "shared_name": "total"}
    ops = [
        op("CALL_ONCE", [], [], "CallOnce", init_subgraph_index=1),
        op("VAR_HANDLE", [], handle, "VarHandle", **named),
        op("READ_VARIABLE", [handle], total),
        op("ADD", [total, x], y, "Add"),
        *[op("ASSIGN_VARIABLE", [handle, y], [])] * assigns,
    ]
    first = [op("VAR_HANDLE", [], again, "VarHandle", **named)]
    first.append(op("ASSIGN_VARIABLE", [again, constant([start])], []))
    return Graph([x], [y], ops), Graph([], [], first)


def loop(count):
    """y = tanh(... tanh(x)), `count` times."""
    counters, values = [Tensor((), "int32") for _ in range(4)], [f32(1, 3) for _ in range(5)]
    subgraphs = {"cond_subgraph_index": 1, "body_subgraph_index": 2}
    main = op("WHILE", [0, values[0]], [counters[0], values[1]], "While", **subgraphs)
    going = Tensor((), "bool")
    step = [op("ADD", [counters[2], 1], counters[3], "Add"), op("TANH", [values[3]], values[4])]
    return (
        Graph([values[0]], [values[1]], [main]),
        Graph([counters[1], values[2]], [going], [op("LESS", [counters[1], count], going)]),
        Graph([counters[2], values[3]], [counters[3], values[4]], step),
    )


def samples(graph, count=4):
    """For each run, a real array for each input, which its tensor can hold exactly."""
    rng = np.random.default_rng(0)

    def sample(x):
        real = rng.normal(0, 1, x.shape).clip(-2, 2)
        return np.float32(np.rint(real / x.scale) * x.scale if x.scale else real)

    return [[sample(x) for x in graph.inputs] for _ in range(count)]


def run_as_onnx(path, runs, **options):
    """The outputs of each run of the reader's graph, which carries any state along."""
    proto = tflite.to_onnx(path, ImportOptions(**options))
    metadata = {entry.key: entry.value for entry in proto.metadata_props}
    pairs = json.loads(metadata.get(tflite.STATE_KEY, "[]"))
    shapes = {
        x.name: [d.dim_value for d in x.type.tensor_type.shape.dim] for x in proto.graph.input
    }
    state = {pair["input"]: np.zeros(shapes.pop(pair["input"]), np.float32) for pair in pairs}
    session, outputs = Session(proto), []
    for inputs in runs:
        results = session(dict(zip(shapes, inputs, strict=True)) | state)
        state = {pair["input"]: results.pop(pair["output"]) for pair in pairs}
        outputs.append(list(results.values()))
    return outputs
