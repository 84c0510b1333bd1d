"""What 16-bit inputs cost on Cortex-M4, in modelled cycles."""

import pytest

from benchmarks import speed, tables, widths
from capsc.backends.arm.dsp import winograd
from support import tool


@pytest.fixture(scope="module")
def cycles():
    tool("arm-none-eabi-gcc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(winograd, "faster_than", lambda *_: [])
        direct = widths.measure(widths.LAYERS, 8)
    return {"direct": direct} | {bits: widths.measure(widths.LAYERS, bits) for bits in (8, 16)}


def test_the_layers_have_sums_of_both_sizes():
    assert {layer.op(16).drop > 0 for layer in widths.LAYERS.values()} == {False, True}


@pytest.mark.parametrize("name", widths.LAYERS, ids=range(len(widths.LAYERS)))
def test_a_16x8_layer_stays_near_its_int8_twin_its_estimate_and_the_manual(cycles, name):
    narrow, wide = cycles[8][name], cycles[16][name]
    assert wide.modelled <= 1.4 * cycles["direct"][name].modelled
    # Winograd's sums of inputs need spare bits, so only the int8 twin can take it.
    assert wide.modelled <= 1.5 * narrow.modelled
    assert wide.estimated == pytest.approx(wide.modelled, rel=0.1)
    published = int(tables.published(speed.PAGE, "widths")[name]["16×8"].replace(",", ""))
    assert wide.modelled <= 1.02 * published
