"""The comments of the generated Xpulp assembly."""

import re
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.riscv.pulp.assembly import Routine
from capsc.compiler import pipeline
from capsc.ir.targets import TARGETS
from support import layers
from support.integer import Graph

REGISTER = re.compile(r"\b(?:ra|[ast]\d+)\b")


def routines(graph):
    """The text of each routine in the graph's build, by its symbol."""
    program, _ = pipeline.emit(graph.model(), pipeline.Settings(target=TARGETS["gap8"]))
    assembly = program.files["model_kernels.S"]
    return dict(re.findall(r"^(model_\w+):\n(.*?)^ +\.size", assembly, re.MULTILINE | re.DOTALL))


def test_a_routine_needs_a_purpose_and_a_role_for_each_register():
    with pytest.raises(ValueError, match="purpose"):
        Routine("", ["the input"])
    with pytest.raises(ValueError, match="role"):
        Routine("Copies.", [""])
    with pytest.raises(ValueError, match="role"):
        Routine("Copies.", ["the input"]).registers(2, " ")


def test_a_comment_does_not_lengthen_a_hardware_loop():
    code = Routine("Waits.", ["the count"])
    with code.loop(0, *code.arguments):
        code.step("Do nothing")
        code.emit("nop", "nop", "nop")
    assert "lp.setup x0, a0, +12" in code.text()


def test_every_routine_states_its_sizes_its_registers_and_its_stack_slots():
    rng, graph = np.random.default_rng(0), Graph()
    graph.add(layers.conv(rng, 8, 6, (3, 3)), graph.input((1, 11, 13, 8)))
    graph.add(layers.conv(rng, 8, 8, (3, 3), groups=8), graph.input((1, 5, 5, 8)))
    for bits in (8, 4):
        routing = layers.integer_routing(layers.float_routing(rng, (11, 3, 5, 6)), 11, bits=bits)
        graph.add(replace(routing, input_zero_point=0), graph.input((1, 11, 6)))
    found = routines(graph)
    kinds = {re.search("multiply|add_up|couple", symbol)[0] for symbol in found}
    assert kinds == {"multiply", "add_up", "couple"}
    for symbol, text in found.items():
        header, _, code = text.partition("*/")
        purpose, register_map, stack = re.split("Arguments:|Stack:", header)
        purpose = " ".join(purpose.replace("*", "").split())
        sizes = (
            r"(18|9)-word windows" if "multiply" in symbol else "6 values.* 3 output capsules of 5"
        )
        assert re.search(sizes, purpose)
        assert set(REGISTER.findall(code)) <= set(REGISTER.findall(register_map))
        slots = set(re.findall(r"sp\+(\d+)=(\w+)", stack))
        assert set(re.findall(r"(\d+)\(sp\)(?: /\* (\w+))?", code)) == slots


def test_layers_that_differ_only_in_length_share_their_routines():
    def symbols(*lengths):
        graph = Graph()
        for inputs in lengths:
            source = layers.float_routing(np.random.default_rng(0), (inputs, 3, 5, 6))
            routing = replace(
                layers.integer_routing(source, inputs), input_zero_point=0, logit_shift=9
            )
            graph.add(routing, graph.input((1, inputs, 6)))
        return list(routines(graph))

    assert symbols(11, 20) == symbols(11)
