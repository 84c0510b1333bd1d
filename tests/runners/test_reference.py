"""Layers with two outputs, and ports of other widths, from the reference to the diagnosis."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from capsc.compiler.report.figures import arena_map, graph_gutter
from capsc.compiler.validation.buffers import Buffer
from capsc.compiler.validation.compare import locate_mismatch
from capsc.ir import reference
from capsc.runners import custom_ops
from capsc.runners.manifest import port_bytes
from capsc.runners.reference import Reference
from support import require
from support.integer import stimuli
from support.two_outputs import running_maximum, without_kernels


@pytest.mark.parametrize("extensions", [True, False])
def test_the_reference_gives_both_outputs_of_a_layer(extensions, monkeypatch):
    if extensions:
        require(custom_ops.is_available(), "onnxruntime-extensions")
    monkeypatch.setattr(custom_ops, "is_available", lambda: extensions)
    model = running_maximum()
    feeds, ends = stimuli(model), [value.name for value in model.graph.outputs]
    x, sequence, last, *outputs = Reference(model, ["QConv", "sequence", "last", *ends])(feeds)
    np.testing.assert_array_equal(sequence, np.maximum.accumulate(x, axis=2), strict=True)
    np.testing.assert_array_equal(last, x.max(2, keepdims=True) * np.int16(100), strict=True)
    for got, wanted in zip(outputs, reference.evaluate(model, feeds), strict=True):
        np.testing.assert_array_equal(got, wanted, strict=True)
    first_results = dict(reference.trace(model, feeds))
    np.testing.assert_array_equal(first_results[model.graph[1]], sequence)


def test_the_report_draws_both_outputs_of_a_layer():
    plan = without_kernels(running_maximum()).fastest()
    assert len(graph_gutter(plan).edges) == 3
    assert sorted(area.layer for area in arena_map(plan).tensors) == [0, 1, 1, 2, 3]


def test_a_mismatch_in_a_second_output_names_it():
    wanted = [np.int8([[1, 2]]), np.int8([[3, 4]]), np.int16([[500, 600]]), np.int8([[7]])]
    got = [*wanted[:2], np.int16([500, 601]), np.int8([8])]
    traced = [x.tobytes() for x in got]
    device = SimpleNamespace(replay=lambda earlier: None, trace=lambda inputs: traced)
    layers = [
        {"name": "before", "output": {"tensor": "x"}},
        {"name": "cell", "outputs": [{"tensor": "sequence"}, {"tensor": "last"}]},
        {"name": "after", "output": {"tensor": "y"}},
    ]
    executor = SimpleNamespace(
        manifest={"layers": layers},
        pool=SimpleNamespace(device=lambda: nullcontext(device)),
        reference_layers=lambda stored: wanted,
    )
    mismatch, differing = locate_mismatch(executor, 0, [np.int8([[0]])])
    assert (mismatch.layer, differing) == ("cell", {0: 0, 1: 1, 2: 1})
    assert "'last'" in mismatch.detail and "has 601 and the reference 600" in mismatch.detail


@pytest.mark.parametrize(
    ("kind", "stored"),
    [
        ({}, np.int8([-128, 3, 127])),
        ({"type": "uint8"}, np.uint8([0, 3, 255])),
        ({"type": "int16"}, np.int16([-399, 3, 401])),
        ({"type": "float32"}, np.float32([-200, 1.125, 200])),  # holds the real values
    ],
)
def test_a_ports_width_comes_from_the_port(kind, stored):
    port = {"name": "x", "tensor": "x", "shape": [3], "perm": [0], "size": 3} | kind
    buffer = Buffer.from_json(port | {"scale": 0.5, "zero_point": 1})
    encoded = buffer.encode(np.float32([[-200, 1.125, 200]]))
    np.testing.assert_array_equal(encoded[0], stored, strict=True)
    np.testing.assert_array_equal(buffer.from_bytes([stored.tobytes()]), encoded, strict=True)
    assert port_bytes(port) == len(buffer.noise(np.random.default_rng(0))) == stored.nbytes
