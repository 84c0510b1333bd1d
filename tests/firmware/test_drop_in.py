"""A build folder inside other people's firmware."""

import ctypes
import re

import numpy as np
import pytest

import capsc
from capsc.ir.quantization import QuantParams
from support import tool
from support.boards import BOARD, LINK_FLAGS, check, cpu_flags, link, passes, small_build

SELF_TEST = '#include "model.h"\nint main(void) { return model_self_test(); }\n'


def sources(folder):
    return [f"-I{folder}", *folder.glob("*.[cS]")]


def test_cmake_builds_two_models_that_share_a_callers_arena(tmp_path):
    for seed, name in enumerate(("first", "second")):
        small_build("cortex-m7", seed, name=name)[0].save(tmp_path / f"a {name}")
    (tmp_path / "main.cpp").write_text("""
        #include "first.h"
        #include "second.h"
        alignas(FIRST_ARENA_ALIGNMENT) static char arena[FIRST_ARENA_SIZE + SECOND_ARENA_SIZE];
        int main() {
            return first_self_test_in(arena) || second_self_test_in(arena) || first_self_test() ||
                   second_run_in(arena + 1) != -1 || second_run_in(nullptr) != -1;
        }""")
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.20)
        project(firmware C CXX)
        add_subdirectory("a first" first)
        add_subdirectory("a second" second)
        target_compile_definitions(capsc_second PUBLIC SECOND_NO_ARENA)
        add_executable(firmware main.cpp "{BOARD}/board.c")
        set_target_properties(firmware PROPERTIES LINKER_LANGUAGE C)
        target_link_libraries(firmware PRIVATE capsc::first capsc::second)
        target_link_options(firmware PRIVATE {" ".join(LINK_FLAGS)})""")
    flags, gcc = " ".join(cpu_flags("cortex-m7")), tool("arm-none-eabi-gcc")
    settings = {
        "SYSTEM_NAME": "Generic",
        "TRY_COMPILE_TARGET_TYPE": "STATIC_LIBRARY",
        "C_COMPILER": gcc,
        "CXX_COMPILER": tool("arm-none-eabi-g++"),
        "C_FLAGS": flags,
        "CXX_FLAGS": f"{flags} -ffreestanding -fno-exceptions",
    }
    check(
        tool("cmake"), "-B", "b", *(f"-DCMAKE_{k}={v}" for k, v in settings.items()), cwd=tmp_path
    )
    check("cmake", "--build", "b", cwd=tmp_path)
    assert passes("cortex-m7", tmp_path / "b/firmware")
    symbols = check("arm-none-eabi-nm", tmp_path / "b/firmware")
    assert ("first_arena" in symbols, "second_arena" in symbols) == (True, False)


@pytest.mark.parametrize("target", ["cortex-m3", "cortex-m4"])
def test_the_makefile_fragment_builds_firmware_that_passes_its_self_test(tmp_path, target):
    small_build(target)[0].save(tmp_path / "models/out")
    (tmp_path / "main.c").write_text(SELF_TEST)
    (tmp_path / "Makefile").write_text(
        "include models/out/model.mk\n"
        f"firmware: main.c {BOARD}/board.c $(MODEL_SOURCES)\n"
        f"\t$(CC) {' '.join(cpu_flags(target) + LINK_FLAGS)} $(MODEL_INCLUDES) $^ -o $@\n"
    )
    check(tool("make"), f"CC={tool('arm-none-eabi-gcc')}", cwd=tmp_path)
    assert passes(target, tmp_path / "firmware")


def test_the_self_test_fails_when_weights_are_damaged(tmp_path):
    small_build()[0].save(tmp_path)
    weights = tmp_path / "model_weights.c"
    weights.write_text(re.sub(r"0x\w{8}", "0x00007fff", weights.read_text(), count=1))
    (tmp_path / "main.c").write_text(SELF_TEST)
    assert not passes("cortex-m4", link("cortex-m4", tmp_path / "firmware", *sources(tmp_path)))


def test_the_arena_and_the_weights_go_in_named_sections(tmp_path):
    sections = {"arena_section": ".fast", "weights_section": ".external"}
    build, x = small_build(linker_script=BOARD / "board.ld", **sections)
    build.save(tmp_path)
    (tmp_path / "main.c").write_text(SELF_TEST)
    firmware = link("cortex-m4", tmp_path / "firmware", *sources(tmp_path))
    symbols = check("arm-none-eabi-nm", firmware)
    assert re.search(r"^20010000 . model_arena$", symbols, re.M)
    assert re.search(r"^0010.... . model_rt_layer0_weights$", symbols, re.M)
    assert passes("cortex-m4", firmware)
    assert build.validate(x).mismatches == 0


def test_a_section_name_cannot_carry_code():
    with pytest.raises(capsc.UsageError, match="section"):
        small_build(arena_section='.x"))) int y; //')


def test_the_helpers_round_as_the_reference_does(tmp_path):
    build, _ = small_build("host")
    build.save(tmp_path)
    (tmp_path / "helpers.c").write_text("""
        #include "model.h"
        int infer(const float *x, int8_t *quantized, float *y) {
            model_input_fill(quantized, x);
            model_input_fill(model_input(), x);
            model_run();
            for (int n = 0; n < MODEL_OUTPUT_SIZE; n++)
                y[n] = model_output_dequantize(model_output()[n]);
            return model_output_argmax(model_output());
        }""")
    check(tool("gcc"), "-shared", "-fPIC", *sources(tmp_path), "-o", tmp_path / "model.so")
    infer, port = ctypes.CDLL(str(tmp_path / "model.so")).infer, build.inputs[0]
    on = QuantParams(port["scale"], port["zero_point"])
    halves = np.arange(-324, 324) / 2 * on.scale
    for x in np.float32([*halves, *np.nextafter(np.float32(halves), 0)]).reshape(-1, 6, 6, 2):
        quantized, y = np.empty(x.shape, np.int8), np.empty(4, np.float32)
        best = infer(*(ctypes.c_void_p(each.ctypes.data) for each in (x, quantized, y)))
        np.testing.assert_array_equal(quantized, on.quantize(x))
        assert best == y.argmax()
    np.testing.assert_array_equal(y, build.run(x.transpose(2, 0, 1))[0])


def test_the_zephyr_module_and_the_arduino_library_are_whole(tmp_path):
    """Neither SDK is at hand, so their own commands and classes are stood in for."""
    small_build("host")[0].save(tmp_path)
    (tmp_path / "zephyr.cmake").write_text("""
        set(CONFIG_CAPSC_MODEL y)
        macro(zephyr_library)
        endmacro()
        macro(zephyr_include_directories)
        endmacro()
        macro(zephyr_library_sources)
            message(STATUS "${ARGV}")
        endmacro()
        include(zephyr/CMakeLists.txt)""")
    listed = check(tool("cmake"), "-P", "zephyr.cmake", cwd=tmp_path).split()[1].split(";")
    assert {(tmp_path / "zephyr" / name).resolve() for name in listed} == set(tmp_path.glob("*.c"))
    (tmp_path / "Arduino.h").write_text("""
        struct Port {
            void begin(long);
            template <class T> void print(T);
            template <class T> void println(T);
            bool operator!();
        } extern Serial;
        unsigned long micros();
        void delay(long);""")
    sketch = tmp_path / "examples/model_demo/model_demo.ino"
    check(
        tool("g++"),
        "-fsyntax-only",
        "-Wall",
        "-Werror",
        "-include",
        tmp_path / "Arduino.h",
        f"-I{tmp_path}",
        "-xc++",
        sketch,
    )
    assert "includes=model.h" in (tmp_path / "library.properties").read_text()
