"""Small .tflite files, written with the flatbuffers builder."""

import importlib
from dataclasses import dataclass, field

import flatbuffers
import numpy as np
import tflite


@dataclass(eq=False)
class Tensor:
    shape: tuple
    type: str = "float32"
    scale: object = None
    zero_point: object = 0
    axis: int = 0
    data: np.ndarray | None = None
    name: str = ""
    variable: bool = False
    signature: tuple | None = None

    def like(self, *shape, **changes):
        """An activation with this one's type and quantization."""
        return Tensor(shape, self.type, self.scale, self.zero_point, **changes)


@dataclass
class Op:
    kind: str
    inputs: list
    outputs: list
    table: str = ""
    """The schema's name for its options, without `Options`."""
    options: dict = field(default_factory=dict)
    custom: bytes | None = None
    """The options of a custom operator."""


@dataclass
class Graph:
    inputs: list
    outputs: list
    ops: list


def op(kind, inputs, outputs, table="", **options):
    """Numbers and lists among `inputs` become int32 constants."""
    inputs = [x if x is None or isinstance(x, Tensor) else constant(x, "int32") for x in inputs]
    return Op(kind, inputs, outputs if isinstance(outputs, list) else [outputs], table, options)


def single(kind, inputs, outputs, table="", **options):
    """A graph of one operator."""
    only = op(kind, inputs, outputs, table, **options)
    fed = [x for x in only.inputs if x and x.data is None and not x.variable]
    return Graph(fed, only.outputs, [only])


def constant(data, type="float32", **quantization):
    data = np.array(data, type)
    return Tensor(data.shape, type, data=data, **quantization)


def weights(*shape, seed=0):
    return constant(np.random.default_rng([seed, *shape]).normal(0, 0.4, shape))


def int8_weights(*shape, axis=None, seed=0):
    rng = np.random.default_rng([seed, *shape])
    scale = 0.004 if axis is None else rng.uniform(0.002, 0.006, shape[axis])
    return constant(rng.integers(-127, 128, shape), "int8", scale=scale, axis=axis or 0)


def bias_for(x, filters, count, type="int32", axis=0):
    data = np.random.default_rng(count).uniform(-0.5, 0.5, count) / (x.scale * filters.scale)
    return constant(data, type, scale=np.float32(x.scale) * np.float32(filters.scale), axis=axis)


def serialized(*graphs):
    return _Writer().model(graphs)


def saved(folder, *graphs):
    (path := folder / "model.tflite").write_bytes(serialized(*graphs))
    return path


class _Writer:
    def __init__(self):
        self.b, self.kinds = flatbuffers.Builder(), {}
        self.buffers = [self.table("Buffer")]

    def table(self, table, /, **fields):
        """Text, arrays and lists of tables are written first; None leaves a field out."""
        module = importlib.import_module(f"tflite.{table}")
        fields = {key: self.field(value) for key, value in fields.items() if value is not None}
        module.Start(self.b)
        for key, value in fields.items():
            getattr(module, f"Add{key.title().replace('_', '')}")(self.b, value)
        return module.End(self.b)

    def field(self, value):
        if isinstance(value, str):
            return self.b.CreateString(value)
        if isinstance(value, np.ndarray):
            self.b.Prep(16, value.nbytes)
            return self.b.CreateNumpyVector(value)
        if isinstance(value, list):
            self.b.StartVector(4, len(value), 4)
            for offset in reversed(value):
                self.b.PrependUOffsetTRelative(offset)
            return self.b.EndVector()
        return value

    def model(self, graphs):
        subgraphs = [self.subgraph(graph, number) for number, graph in enumerate(graphs)]
        codes = [self.code(kind) for kind in self.kinds]
        fields = {"operator_codes": codes, "subgraphs": subgraphs, "buffers": self.buffers}
        self.b.Finish(self.table("Model", version=3, **fields), b"TFL3")
        return bytes(self.b.Output())

    def code(self, kind):
        number = getattr(tflite.BuiltinOperator, kind, tflite.BuiltinOperator.CUSTOM)
        return self.table(
            "OperatorCode",
            builtin_code=number,
            version=2 if kind == "BROADCAST_TO" else 1,  # its oldest
            deprecated_builtin_code=min(number, 127),
            custom_code=kind if number == tflite.BuiltinOperator.CUSTOM else None,
        )

    def subgraph(self, graph, number):
        used = [x for each in graph.ops for x in (*each.inputs, *each.outputs) if x]
        tensors = list(dict.fromkeys([*graph.inputs, *used, *graph.outputs]))

        def indices(some):
            return np.array([tensors.index(x) if x else -1 for x in some], np.int32)

        return self.table(
            "SubGraph",
            tensors=[self.tensor(x, f"t{number}_{at}") for at, x in enumerate(tensors)],
            inputs=indices(graph.inputs),
            outputs=indices(graph.outputs),
            operators=[self.operator(each, indices) for each in graph.ops],
        )

    def tensor(self, x, name):
        if x.data is not None:
            self.buffers.append(self.table("Buffer", data=np.frombuffer(x.data.tobytes(), "u1")))
        quantization = None
        if x.scale is not None:
            scale = np.array(x.scale, np.float32, ndmin=1)
            zero_point = np.full(scale.shape, x.zero_point, np.int64)
            fields = {"scale": scale, "zero_point": zero_point, "quantized_dimension": x.axis}
            quantization = self.table("QuantizationParameters", **fields)
        return self.table(
            "Tensor",
            shape=np.array(x.shape, np.int32),
            type=getattr(tflite.TensorType, x.type.upper()),
            buffer=0 if x.data is None else len(self.buffers) - 1,
            name=x.name or name,
            quantization=quantization,
            is_variable=x.variable,
            shape_signature=x.signature and np.array(x.signature, np.int32),
        )

    def operator(self, each, indices):
        name = f"{each.table}Options"
        return self.table(
            "Operator",
            opcode_index=self.kinds.setdefault(each.kind, len(self.kinds)),
            inputs=indices(each.inputs),
            outputs=indices(each.outputs),
            builtin_options_type=getattr(tflite.BuiltinOptions, name, 0),
            builtin_options=self.table(name, **each.options) if each.table else None,
            custom_options=each.custom and np.frombuffer(each.custom, np.uint8),
        )
