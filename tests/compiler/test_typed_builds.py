"""Builds with typed ports: their C interface, their commands, and what a camera frame costs."""

import json
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import capsc
from capsc.compiler.cli import main
from capsc.ir.errors import CapscWarning, UsageError
from support import simulator_of, tool
from support.floats import model_of, run_float

IMAGENET = "(x/255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]"
TYPES = [("uint8", "float32"), ("int16", "int16"), ("float32", "float32"), ("int8", "int8")]


def camera(channels=3, side=8):
    proto = model_of(
        f"""m (float[1,{channels},{side},{side}] x) => (float[1,4] y) {{
            c = Conv<pads=[1,1,1,1], strides=[2,2]>(x, w) r = Relu(c)
            f = Flatten(r) y = MatMul(f, v) }}""",
        w=(2, channels, 3, 3),
        v=(side * side // 2, 4),
    )
    return proto, np.random.default_rng(0).integers(0, 256, (24, side, side, channels), np.uint8)


def typed_build(input_type, output_type, target="host"):
    proto, frames = camera()
    frames = frames // 2 if input_type == "int8" else frames
    types = {"input_type": input_type, "output_type": output_type}
    return capsc.compile(proto, target, calib=frames, preprocess=IMAGENET, **types), proto, frames


@pytest.mark.parametrize(("input_type", "output_type"), TYPES)
def test_every_command_takes_the_stored_data_once(input_type, output_type, tmp_path):
    build, proto, frames = typed_build(input_type, output_type)
    build.save(tmp_path / "out")
    build = capsc.load(tmp_path / "out")
    assert build.manifest["format_version"] == 2
    x = (frames / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    (wanted,) = run_float(proto, {"x": x.transpose(0, 3, 1, 2)[:, None].astype(np.float32)})
    got = build.run(frames)
    assert np.std(got - wanted[:, 0]) < 0.05 * np.std(wanted)
    assert np.array_equal(got, build.run(frames, preprocess=IMAGENET))
    with pytest.raises(UsageError, match="does --preprocess"):
        build.run(x, preprocess="x")

    result = build.validate(frames)
    assert result.mismatches == 0 and result.snr_db["y"] > 25 and result.losses

    buffer = frames[3].astype(input_type)
    buffer.tofile(tmp_path / "frame.bin")
    command = ["run", str(tmp_path / "out"), "--input", str(tmp_path / "frame.bin")]
    assert CliRunner().invoke(main, command).exit_code == 0
    (stored,) = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)["outputs"]
    port = build.outputs[0]
    np.testing.assert_allclose(
        (np.array(stored) - port["zero_point"]) * port["scale"], got[3], 1e-6
    )

    session = capsc.onnxruntime_session(tmp_path / "out/onnx/integer.onnx")
    assert session.run(None, {"x": buffer[None]})[0].ravel().tolist() == stored


@pytest.mark.parametrize(("input_type", "output_type"), TYPES)
def test_the_header_the_self_test_and_the_harness(input_type, output_type, tmp_path):
    build, _, frames = typed_build(input_type, output_type)
    build.save(tmp_path)
    assert IMAGENET in (tmp_path / "model.h").read_text()
    (tmp_path / "harness/main.c").write_text(f"""
        #include <stdio.h>
        #include "../model.h"
        #include "model_harness.h"
        static const float frame[MODEL_INPUT_SIZE] = {{{", ".join(map(str, frames[0].flat))}}};
        uint8_t model_harness_read(void) {{ return 0; }}
        void model_harness_write(uint8_t byte) {{ (void)byte; }}
        int main(void) {{
            if (model_self_test() || model_input_quantize(1e9f) <= model_input_quantize(100))
                return 1;
            model_input_fill(model_input(), frame);
            model_run();
            for (int n = 0; n < MODEL_OUTPUT_SIZE; n++)
                printf("%.9g ", (double)model_output_dequantize(model_output()[n]));
            printf("%d", (int)model_output_argmax(model_output()));
            return 0;
        }}""")
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-fsanitize=undefined"]
    sources = [*tmp_path.glob("*.c"), *tmp_path.glob("harness/*.c")]
    subprocess.run([tool("gcc"), *strict, *sources, "-o", tmp_path / "main"], check=True)
    *values, best = subprocess.check_output([tmp_path / "main"], text=True).split()
    (wanted,) = build.run(frames[:1])
    np.testing.assert_allclose(list(map(float, values)), wanted, 1e-6)
    assert int(best) == wanted.argmax()


def test_a_build_with_neither_type_keeps_format_1():
    build, _, _ = typed_build(None, None)
    assert build.manifest["format_version"] == 1
    assert [port["type"] for port in build.inputs + build.outputs] == ["int8", "int8"]


def test_data_that_was_preprocessed_already_gets_a_warning():
    build, _, frames = typed_build("uint8", "int8")
    with pytest.warns(CapscWarning, match="Check --preprocess"):
        build.run(frames / 255)


@pytest.mark.parametrize("target", ["cortex-m4", "gap8"])
def test_a_whole_build_gives_the_reference_bytes(target):
    simulator_of(target)
    build, _, frames = typed_build("uint8", "float32", target)
    assert build.validate(frames, limit=2).mismatches == 0


@pytest.mark.parametrize("compiler", ["arm-none-eabi-gcc", "zig"])
@pytest.mark.parametrize(("channels", "side", "preprocess"), [(1, 28, "x/255"), (3, 32, IMAGENET)])
def test_a_camera_frame_takes_at_most_4_instructions_a_value_and_no_second_buffer(
    channels, side, preprocess, compiler, monkeypatch
):
    monkeypatch.setenv("CAPSC_CC", compiler if compiler == "zig" else tool(compiler))
    proto, frames = camera(channels, side)
    options = {"calib": frames, "preprocess": preprocess}
    build = capsc.compile(proto, "cortex-m0plus", input_type="uint8", **options)
    conversion = build.profile(frames).layers[0]
    assert conversion.op == "Input"
    assert conversion.instructions <= 4 * frames[0].size
    plain = capsc.compile(proto, "cortex-m0plus", **options)
    assert build.arena_bytes < plain.arena_bytes + side * channels, "not even one row more"
