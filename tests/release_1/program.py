"""Written against release 1's Python API. It runs in the unpacked stored.zip."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import onnx

import capsc

x, y = (np.load("data.npz")[name] for name in "xy")
with warnings.catch_warnings(action="ignore", category=capsc.CapscWarning):
    converted = capsc.convert(
        "model.onnx", "mine.onnx", calib=(x, y), preprocess="x/128-1", outputs=["y"], sizes={}
    )
    assert isinstance(converted, onnx.ModelProto)
    build = capsc.compile(
        converted,
        target="cortex-m4",
        calib={"x": x},
        name="net",
        preprocess="x/128-1",
        quant="affine",
        kernels="native",
        library=None,
        cores=None,
        optimize="ram",
        ram=32768,
        flash=None,
        linker_script=None,
        arena_section=".bss.arena",
        weights_section=".rodata.weights",
        choices={},
        custom_objects=None,
        allow_code=False,
        progress=print,
    )
    analysis = capsc.analyze("mine.onnx", "cortex-m4", ram=16)
assert isinstance(analysis, capsc.Analysis) and analysis.fits is False and analysis.reason

build.save("mine")
build = capsc.load("mine", library=None)
assert isinstance(build, capsc.Build)
assert (build.name, build.target, build.has_test_data) == ("net", "cortex-m4", False)
assert min(build.macs, build.weight_bytes, build.arena_bytes, len(build.layers)) > 0
assert build.manifest == json.loads(build.files["model.json"])

scores = build.run(x[:2])
assert scores.shape == (2, 3)
assert np.array_equal(scores, build.run(x[:2] / 128 - 1, preprocess="x"))

profile, port = build.profile(x, sample=1), build.outputs[0]
assert isinstance(profile, capsc.Profile) and profile.cycles > 0
assert np.allclose((np.array(profile.outputs[0]) - port["zero_point"]) * port["scale"], scores[1])
assert build.profile(bytes(build.inputs[0]["size"])).instructions > 0

seen = []
result = build.validate("data.npz", limit=2, progress=lambda done, total: seen.append(done))
assert isinstance(result, capsc.Validation)
assert (result.samples, result.mismatches, seen) == (2, 0, [1, 2])

for name, value in {"run": profile, "validate": result, "analyze": analysis}.items():
    assert json.loads(Path(f"{name}.json").read_text()).keys() <= dataclasses.asdict(value).keys()

try:
    capsc.compile("model.onnx", "z80")
except capsc.UsageError as error:
    assert isinstance(error, capsc.CapscError) and error.cause and error.next_step
else:
    raise AssertionError("an unknown target was accepted")
