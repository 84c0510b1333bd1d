"""Every kernel that a backend lists, on each op and width that it claims, against the reference.

The backends' own lists make the matrix. A new op needs a generator in support/generators.py, and a
new width needs that generator to draw it. Calls into CMSIS-NN are in test_cmsis_nn.py, and the
cluster's kernels in tests/pulp.
"""

import copy

import numpy as np
import pytest

from capsc.backends import backend_for, portable
from capsc.ir import ops
from capsc.ir.builder import qparams
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support.generators import GENERATORS
from support.integer import Graph, assert_exact, reference_outputs, stimuli
from support.seeds import ROUNDS, rng_for_test

BUILDS = {ops.QConv: 3, ops.QRouting: 3, ops.QBinary: 2, ops.QReduce: 2, ops.QSquash: 2}
"""For the ops whose kernels have many paths. Any other gets one C build for each cell."""
BUILDS_16BIT = BUILDS | {ops.QConv: 2}
"""The int16 convolutions have fewer paths than the int8 ones."""
LAYERS = {ops.QRouting: 6, ops.QRunningAveragePool: 4, ops.QRunningMaxPool: 4}
"""In one build, for the ops that are slow to run. Any other gets 12."""
BRIEF = ("scalar.", "specialized.", "v6m.recurrent", "v6m.routing")
"""Unrolled code is slow to compile. These get one build of 4 layers, and their own test files."""
MOST_DRAWS = 2000


def listed_kernels():
    """Each kernel, with the first target whose backend lists it."""
    found = {}
    for name, target in TARGETS.items():
        for kernel in [] if target.cluster else backend_for(target).kernels():
            found.setdefault(kernel.name, (name, kernel))
    # A core that issues two instructions at once gets another schedule of this one.
    return [*found.values(), ("cortex-m7", found["dsp.conv"][1])]


def builds(kernel, op, bits):
    counts = BUILDS if bits == 8 else BUILDS_16BIT
    return 1 if kernel.name.startswith(BRIEF) else counts.get(op, 1)


CELLS = [
    pytest.param(
        target, kernel, op, bits, number, id=f"{target}-{kernel.name}-{op.__name__}-{bits}-{number}"
    )
    for target, kernel in listed_kernels()
    for op in sorted(kernel.ops, key=lambda op: op.__name__)
    for bits in kernel.input_bits
    for number in range(builds(kernel, op, bits) * ROUNDS)
]


def belongs_to(variant, kernel):
    return f"{variant.id}.".startswith(f"{kernel.name}.")


def last_layer(graph):
    return layers_of(graph.builder.graph)[-1]


def model_for(target, kernel, op, bits):
    """Random layers of `op` with an input of `bits` that `kernel` gets; and their nodes' names."""
    rng, graph, names = rng_for_test(), Graph(), []
    backend = backend_for(TARGETS[target])
    for _ in range(MOST_DRAWS):
        before, trial = copy.deepcopy(rng), Graph()
        GENERATORS[op](rng, trial)
        layer = last_layer(trial)
        if type(layer.op) is not op or bits not in [qparams(x).bits for x in layer.inputs]:
            continue
        if belongs_to(backend.variants(layer)[0], kernel):
            GENERATORS[op](before, graph)
            names.append(last_layer(graph).name)
        if len(names) == (4 if kernel.name.startswith(BRIEF) else LAYERS.get(op, 12)):
            return graph.model(), names
    pytest.fail(f"{kernel.name} got only {len(names)} of {MOST_DRAWS} random layers")


@pytest.mark.parametrize(("target", "kernel", "op", "bits", "number"), CELLS)
def test_a_kernel_equals_the_reference(target, kernel, op, bits, number):
    model, names = model_for(target, kernel, op, bits)
    levels = [len(np.unique(y)) for y in reference_outputs(model, stimuli(model))]
    assert np.median(levels) > 1, "the results must not all be clamped"
    # Saving RAM makes the planner choose the variants with the least scratch.
    plan = assert_exact(model, target, {"optimize": "ram" if number % 3 == 2 else "speed"})
    chosen = {layer.name: variant for layer, variant in plan.variants.items()}
    assert all(belongs_to(chosen[name], kernel) for name in names)


def test_every_op_with_a_generator_has_a_portable_kernel_and_the_reverse():
    assert {op for kernel in portable.KERNELS for op in kernel.ops} == GENERATORS.keys()
