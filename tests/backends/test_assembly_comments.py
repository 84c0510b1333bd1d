"""Every generated Arm routine explains itself, and its comments change nothing else."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from capsc.backends.arm.thumb import Function
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.context import ConstantPool, EmitContext
from capsc.compiler import pipeline
from capsc.ir.ops import QBinary, QCopy, QCurve, QReduce, QRequantize, QTable
from capsc.ir.targets import TARGETS
from support import layers, layers_16bit
from support.integer import Graph

REGISTER = r"\b(?:r\d+|lr|q\d)\b"


def function(purpose="Doubles a word.", function_type="nest_fn"):
    f = Function(function_type, purpose, ["the word"], {"r0": "the word", "r4-r6": "copies"})
    f("mov r4, r0", f"str r4, {f.slot('first copy')}", "add r0, r0, r4")
    return f


def loop_nests(rng, graph):
    one = {"multiplier": np.array([1 << 30], np.int32)}
    x, wide = graph.input((1, 3, 5, 7)), graph.input((1, 3, 5, 7), bits=16)
    graph.add(QBinary(function="max", weights=(2, 3), input_zero_points=(1, 2), **one), x, wide)
    graph.add(QReduce(axes=(2,), input_zero_points=(1,), **one), x)
    graph.add(QRequantize(**one), x)
    graph.add(QTable(table=np.arange(-128, 128, dtype=np.int8)), x)
    graph.add(QCurve(table=np.arange(9, dtype=np.int16), precision=2, origin=4), wide)
    graph.add(QCopy(shape=(1, 7, 15), extents=(7, 15), strides=(1, 7)), x)


def routings(rng, graph):
    """With a prior and without, over each axis, and with small and large input capsules."""
    for input_size, axis, extras in ((4, "outputs", False), (12, "inputs", True)):
        source = layers.float_routing(rng, (8, 3, 4, input_size), softmax_over=axis, extras=extras)
        graph.add(layers.integer_routing(source, 8), graph.input((1, 8, input_size)))


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m4", "cortex-m55"])
def test_every_routine_maps_its_registers_and_names_its_stack_slots(target):
    rng, graph = np.random.default_rng(0), Graph()
    kinds = layers.convs(), layers.convs(depthwise=True), layers.squashes(), layers.sums()
    wide = *[layers_16bit.CONVS] * 5, layers_16bit.pools(), layers_16bit.sums()
    for add_layers in (loop_nests, routings, *kinds * 2, *[layers.pools()] * 5, *wide):
        add_layers(rng, graph)
    program, _ = pipeline.emit(graph.model(), pipeline.Settings(TARGETS[target]))
    assembly = program.files["model_kernels.S"]
    routines = re.findall(r"^([a-z]\w+):\n(.*?)^ +\.size \1,", assembly, re.S | re.M)
    roles = {name.split("_", 3)[3] for name, _ in routines}
    assert roles >= {"pack", "multiply", "pool", "add"}
    assert target == "cortex-m0plus" or roles >= {"loops", "squash", "predict", "couple"}
    for name, text in routines:
        header, body = text.split("*/", 1)
        purpose, arguments, register_map = re.split("Arguments:|Registers:", header)
        assert re.search(r"\d", purpose), f"{name} gives no sizes"
        code = re.sub(r"/\*.*?\*/|^ +(push|pop) .*", "", body, flags=re.M)
        rows = re.findall(rf"^ +\*   ((?:{REGISTER} )+)", arguments + register_map, re.M)
        assert set(re.findall(REGISTER, code)) <= set(" ".join(rows).split()), name
        slots = set(re.findall(r"\[sp, #(.*?)\]", code))
        assert slots <= set(re.findall(r"\.set (\.L\w+),", code)), name


@pytest.mark.parametrize("missing", ["purpose", "arguments", "registers"])
def test_a_routine_cannot_lack_part_of_its_header(missing):
    parts = {"purpose": "Does nothing.", "arguments": ["unused"], "registers": {"r0": "unused"}}
    with pytest.raises(ValueError, match="purpose, arguments and register map"):
        Function("nest_fn", **parts | {missing: type(parts[missing])()})


def test_the_register_map_lists_only_registers_in_use():
    assert re.search(r"\*   r4 +copies", function().routine().header)


def test_a_comment_costs_nothing_and_saves_no_register():
    plain, commented = function(), function()
    commented.comment("r7 and q5 are free")
    assert (commented.size, commented.cycles) == (plain.size, plain.cycles)
    code = commented.routine().code
    assert code.replace("    /* r7 and q5 are free */\n", "") == plain.routine().code


def test_routines_are_shared_by_code_and_type_whatever_their_headers():
    pool = ConstantPool()
    functions = function(), function("Doubles another."), function(function_type="window_fn")
    first, same, other_type = (
        f.routine().define(EmitContext(None, number, None, pool), "double")
        for number, f in enumerate(functions)
    )
    assert first == same != other_type
    assert len(pool.routines) == 2


@pytest.mark.parametrize(
    ("bits", "widens", "element"), [(8, False, 1), (8, True, 2), (16, False, 2)]
)
def test_the_im2col_buffer_takes_its_width_from_the_tensor(bits, widens, element):
    op = layers.conv(np.random.default_rng(0), 5, 4, (3, 3))
    layer = SimpleNamespace(
        inputs=[Graph().input((1, 6, 6, 5), bits=bits)], input_shapes=[(1, 6, 6, 5)]
    )
    im2col = Im2col(layer, op, widens=widens)
    assert im2col.input_bytes == bits // 8
    assert im2col.size(2) == 4 * 3 * 5 * element  # two windows span four columns
