"""What keeps the DSP kernels fast on a real part, beyond what the cycle model sees."""

import re
import subprocess

import capstone
import numpy as np
import pytest
import unicorn
from hypothesis import given
from hypothesis import strategies as st

from capsc.backends.arm.thumb import LOOP_BYTES
from capsc.compiler import pipeline
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers, layers_16bit, tool
from support.integer import Graph, device, stimuli

ANY_LAYER = layers.convs() | layers.convs(depthwise=True) | layers.squashes() | layers.routings()
ANY_LAYER |= layers.convs(weight_bits=4) | layers.routings(weight_bits=4)
SMALL_16BIT = layers_16bit.convs(widest=6) | layers_16bit.convs("pointwise", widest=6)
SMALL_16BIT |= (
    layers_16bit.convs("depthwise", widest=10) | layers_16bit.pools() | layers_16bit.sums()
)


def routines(loaded):
    """The machine, and the addresses of each function that is written in assembly."""
    machine = loaded._plain.machine
    functions = machine._image.functions.items()
    return machine, {name: span for name, span in functions if "_rt_layer" in name}


def innermost_loops(code, address):
    decoder = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    loops = [
        range(int(operand[1:], 0), at + size)
        for at, size, mnemonic, operand in decoder.disasm_lite(code, address)
        if re.fullmatch(r"b(ne|gt|pl|hs|cs)(\.w)?", mnemonic) and int(operand[1:], 0) <= at
    ]
    return [a for a in loops if not any(b != a and b.start in a and b.stop - 1 in a for b in loops)]


@layers.builds(4)
@given(model=layers.graphs(ANY_LAYER, 16))
def test_hot_loops_fit_a_flash_cache(model):
    with device(model, "cortex-m4") as loaded:
        machine, spans = routines(loaded)
        for name, span in spans.items():
            for loop in innermost_loops(machine.read(span.start, len(span)), span.start):
                assert len(loop) < LOOP_BYTES, name


@layers.builds(1)
@given(model=layers.graphs(layers_16bit.convs() | layers_16bit.convs("pointwise"), 10))
def test_a_16_bit_convolution_that_drops_no_bits_fits_a_flash_cache_whole(model):
    with device(model, "cortex-m4") as loaded:
        _, spans = routines(loaded)
        described = loaded.program.manifest["layers"]
    ops = {layer.name: layer.op for layer in layers_of(model.graph)}
    sizes = [
        len(spans[symbol])
        for number, layer in enumerate(described)
        if (symbol := f"model_rt_layer{number}_multiply") in spans and not ops[layer["name"]].drop
    ]
    assert sizes and max(sizes) <= LOOP_BYTES


@pytest.mark.parametrize("generator", [ANY_LAYER, SMALL_16BIT], ids=["int8", "int16"])
@layers.builds(2)
@given(data=st.data())
def test_no_access_is_unaligned(generator, data):
    model, accesses = data.draw(layers.graphs(generator, 10)), set()

    def on_access(cpu, kind, address, size, *_):
        accesses.add(address % min(size, 4))

    # A hook on every access makes the emulator slow.
    with device(model, "cortex-m4", optimization="-O0", time_limit=300) as loaded:
        machine, _ = routines(loaded)
        machine._cpu.hook_add(unicorn.UC_HOOK_MEM_READ | unicorn.UC_HOOK_MEM_WRITE, on_access)
        loaded.run([feed[0].tobytes() for feed in stimuli(model).values()])
    assert accesses == {0}


def test_the_convolution_loop_dual_issues_on_cortex_m7():
    graph = Graph()
    op = layers.conv(np.random.default_rng(0), 16, 8, (4, 4), largest=30)
    graph.add(op, graph.input((1, 8, 7, 16)))
    program, _ = pipeline.emit(graph.model(), pipeline.Settings(TARGETS["cortex-m7"]))
    assembly = program.files["model_kernels.S"]
    loops = re.findall(r"^(\d+):\n(?=(.*?)^    bne \1b)", assembly, re.S | re.M)
    slots = "".join(re.findall(r"^    \.set .*\n", assembly, re.M))
    loop = min((body for _, body in loops if "smlad r10" in body), key=len)
    command = [tool("llvm-mca"), "-mtriple=thumbv7em", "-mcpu=cortex-m7", "-iterations=100"]
    source = slots + loop
    report = subprocess.run(
        command, input=source, capture_output=True, text=True, check=True
    ).stdout
    cycles = int(re.search(r"Total Cycles: +(\d+)", report)[1]) / 100
    assert cycles / loop.count("smlad") < 1.2  # the core has one multiplier, so 1 is the limit
