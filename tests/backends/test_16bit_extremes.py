"""Sums as large as int16 inputs and full-scale weights can make them, on every family of target."""

import numpy as np
import pytest

from capsc.ir import reference
from support import layers_16bit
from support.integer import Graph, assert_exact, stimuli

FAMILIES = {"host": "portable", "cortex-m4": "dsp", "cortex-m55": "helium", "gap8": "pulp"}


def extreme_layers():
    rng, graph = np.random.default_rng(0), Graph()

    def add(weight_bits, shape, image, **options):
        """Channels take turns to be all at the least weight, all at the greatest, and random."""
        limits = np.iinfo(f"int{weight_bits}")
        weights = rng.choice([limits.min, limits.max], shape).astype(limits.dtype)
        weights[0::3], weights[1::3] = limits.min, limits.max
        op = layers_16bit.conv_of(rng, weights, is_clamped=False, **options)
        graph.add(op, layers_16bit.source(graph, (1, *image)))
        return op

    # The longest window whose sums fit 32 bits, the shortest that does not, and several segments.
    assert add(8, (3, 1, 1, 510), (1, 3, 510)).drop == 0
    assert add(8, (5, 1, 1, 512), (1, 3, 512)).drop == 1
    add(8, (4, 1, 1, 1101), (1, 3, 1101), spare_drop=15)
    add(16, (3, 1, 1, 2), (1, 3, 2))
    add(16, (5, 1, 1, 600), (1, 1, 600), spare_drop=7)
    # An odd number of channels, whose padding has two different bytes.
    padded = {"pads": (1, 1, 1, 1), "input_zero_point": -32768}
    add(8, (6, 3, 3, 3), (3, 4, 3), **padded)
    for weight_bits in (8, 16):
        add(weight_bits, (6, 3, 3, 1), (3, 5, 6), groups=6, **padded)
    return graph.model()


@pytest.mark.parametrize(("target", "family"), FAMILIES.items())
def test_the_largest_sums_are_exact(target, family):
    model = extreme_layers()
    feeds = {name: samples[1:4] for name, samples in stimuli(model).items()}
    for y in reference.evaluate(model, feeds):
        assert np.abs(y.astype(int)).max() < 32767, "a clamp would hide a wrong sum"
    plan = assert_exact(model, target, feeds=feeds)
    ids = [v.id for layer, v in plan.variants.items() if layer.op.macs(*layer.input_shapes)]
    assert len(ids) == 8
    assert all(each.startswith(f"{family}.") for each in ids), ids
