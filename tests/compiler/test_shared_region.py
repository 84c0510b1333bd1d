"""A linker script that puts the arena, the weights and the code in one region."""

import numpy as np
import pytest

import capsc
from support.sketch import Sketch


def analyze(tmp_path, length, **options):
    g = Sketch(17, 0)
    y = g("Relu", g("MatMul", "x", g.random("", (2048, 8), 0.1)))
    script = tmp_path / "board.ld"
    script.write_text(
        f"MEMORY {{ RAM (xrw) : ORIGIN = 0x20000000, LENGTH = {length} }}"
        "SECTIONS { .text : { *(.text*) *(.rodata*) } > RAM .bss : { *(.bss*) } > RAM }"
    )
    calib = np.random.default_rng(0).normal(size=(32, 2048))
    model = g.model({"x": (1, 2048)}, {"y": y})
    return capsc.analyze(model, "cortex-m4", calib=calib, linker_script=script, **options)


@pytest.mark.filterwarnings("ignore::capsc.CapscWarning")
def test_the_budgets_add_up_to_the_region_and_the_weights_shrink_to_their_part(tmp_path):
    roomy = analyze(tmp_path, 65536)
    assert roomy.fits and not roomy.shrunk_layers
    assert roomy.ram_budget + roomy.flash_budget == roomy.shared_region == 65536
    length = roomy.flash_bytes + 1000  # enough for either alone
    tight = analyze(tmp_path, length)
    assert tight.fits and tight.shrunk_layers
    assert tight.ram_bytes + tight.flash_bytes <= length
