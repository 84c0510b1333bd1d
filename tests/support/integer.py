"""Integer graphs made by hand, and checking their C against the reference kernels."""

import json
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from capsc import runners
from capsc.compiler import pipeline
from capsc.compiler.folder import manifest
from capsc.ir import reference
from capsc.ir.builder import Builder, qparams
from capsc.ir.graph import dtype_of, shape_of
from capsc.ir.ops import QRequantize, StateUpdate
from capsc.ir.ports import Port, set_port
from capsc.ir.quantization import QuantParams
from capsc.ir.state import State, Stepper, port_inputs, port_outputs, set_states, states_of
from capsc.ir.targets import TARGETS
from support import simulator_of, tool
from support.memory import check_plan

SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")


class Graph:
    """Many small layers go in one graph, so that one C build checks them all."""

    def __init__(self):
        self.builder = Builder("test")
        self.states = []

    def input(self, shape, bits=8, gain=256):
        """An int8 input; for 16 bits, that input times `gain`."""
        x = self.builder.input("x", tuple(shape), QuantParams(1.0))
        if bits == 8:
            return x
        widen = QRequantize(
            multiplier=np.array([gain << 22], np.int32), shift=10, low=-32768, high=32767, bits=16
        )
        return self.add(widen, x)

    def state(self, shape, bits, rng):
        """A state, to which the caller must add one update."""
        zero_point = int(rng.integers(-128, 128)) if bits == 8 else 0
        return self.builder.input("state", tuple(shape), QuantParams(1.0, zero_point, bits))

    def add(self, op, *inputs):
        is_update = isinstance(op, StateUpdate)
        params = qparams(inputs[0]) if is_update else QuantParams(1.0, 0, op.bits)
        y = self.builder.add(op, inputs, params, type(op).__name__)
        self.states += [State(inputs[0], y)] if is_update else []
        return y

    def model(self):
        """Every tensor that nothing reads becomes an output."""
        graph = self.builder.graph
        graph.outputs.extend(y for node in graph for y in node.outputs if not y.uses())
        set_states(graph, self.states)
        for value in (*graph.inputs, *graph.outputs):
            set_port(value, Port(value.name, shape_of(value), tuple(range(len(value.shape)))))
        return self.builder.model


def stimuli(model, seed=0):
    """Noise, both extremes at random, each extreme alone, and zeros."""
    rng, feeds = np.random.default_rng(seed), {}
    for value in port_inputs(model.graph):
        shape, dtype = shape_of(value), dtype_of(value)
        if dtype.kind == "f":
            feeds[value.name] = _float_stimuli(rng, shape)
            continue
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        samples = [rng.integers(low, high + 1, shape), rng.choice([low, high], shape)]
        samples += [np.full(shape, level) for level in (low, high, 0)]
        feeds[value.name] = np.array(samples, dtype)
    return feeds


def _float_stimuli(rng, shape):
    """Noise, the special values, any bits at all, and small and large magnitudes."""
    special = [np.nan, -np.nan, np.inf, -np.inf, -0.0, 1e-45, -1e-39, 1.2e-38, 3.4e38, 1]
    samples = [rng.normal(0, 30, shape), rng.choice(special, shape)]
    samples += [rng.integers(1 << 32, size=shape, dtype=np.uint32).view(np.float32)]
    samples += [rng.normal(0, size, shape) for size in (1e-3, 1e12)]
    return np.stack([each.astype(np.float32) for each in samples])


@contextmanager
def device(model, target, settings=None, **options):
    """The model's C, loaded. The host runs it under ASan and UBSan."""
    with _planned_device(model, target, settings, **options) as (loaded, _):
        yield loaded


@contextmanager
def _planned_device(model, target, settings, **options):
    settings = pipeline.Settings(**{"target": TARGETS[target]} | (settings or {}))
    program, plan = pipeline.emit(model, settings)
    check_plan(model.graph, plan)
    described = json.loads(manifest.encode(manifest.describe(program, plan, settings, {})))
    if target == "host":
        options = {"compiler": tool("gcc"), "flags": SANITIZERS, **options}
    simulator_of(target)
    with tempfile.TemporaryDirectory() as folder:
        for path, text in program.files.items():
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_text(text)
        with runners.load(Path(folder), described, **{"optimization": "-O1", **options}) as loaded:
            yield loaded, plan


def reference_outputs(model, feeds):
    """For a model with state, the samples are steps."""
    if not states_of(model.graph):
        return reference.evaluate(model, feeds)
    names = [y.name for y in model.graph.outputs]
    step = Stepper(
        model.graph, lambda x: dict(zip(names, reference.evaluate(model, x), strict=True)), True
    )
    samples = zip(*feeds.values(), strict=True)
    steps = [step({name: x[None] for name, x in zip(feeds, s, strict=True)}) for s in samples]
    return [np.concatenate([each[y.name] for each in steps]) for y in port_outputs(model.graph)]


def assert_exact(model, target, settings=None, feeds=None, **options):
    """Returns the plan, which says what kernel variants ran."""
    feeds = feeds or stimuli(model)
    expected, inputs = reference_outputs(model, feeds), port_inputs(model.graph)
    with _planned_device(model, target, settings, **options) as (loaded, plan):
        for sample in range(len(expected[0])):
            outputs = loaded.run([feeds[v.name][sample].tobytes() for v in inputs])
            for value, got, wanted in zip(
                port_outputs(model.graph), outputs, expected, strict=True
            ):
                np.testing.assert_array_equal(
                    np.frombuffer(got, dtype_of(value)),
                    wanted[sample].ravel(),
                    f"{value.name} on {target}, sample {sample}",
                )
    return plan


def assert_exact_and_tuned(model, target):
    """Where the target has kernels of its own, no layer may fall back on the portable ones."""
    plan = assert_exact(model, target)
    portable = {variant.id.startswith("portable.") for variant in plan.variants.values()}
    assert portable == {target == "host"}, [variant.id for variant in plan.variants.values()]
