"""--slide, from the flag to the C, and the streaming example."""

import ctypes
import subprocess

import numpy as np
import pytest

import capsc
from support import ROOT, cmsis_nn, simulator_of, tool
from support.sketch import Sketch
from support.windows import network, windows_of

pytestmark = pytest.mark.filterwarnings("ignore:The output 'y' loses accuracy")

LAYERS = ["dilated", "residual", "depthwise", "strided", "concat"]


def noise(*shape):
    return np.random.default_rng(0).normal(0.5, 1, shape).astype(np.float32)


def check_against_the_whole_window(model, steps, shape, axis, target="host", **options):
    """The plain build gets the windows, and the sliding one the recording that they come from."""
    windows, frames = windows_of(steps, shape, axis), options.pop("slide", steps.shape[1 + axis])
    options.setdefault("activations", "8")  # the search for widths takes longer than the rest
    whole = capsc.compile(model, target, calib=windows, **options)
    sliding = capsc.compile(model, target, calib=steps, slide=frames, **options)
    wanted = whole.run(windows)
    assert np.ptp(wanted, axis=0).any()
    for _ in range(2):  # the second starts from a reset, too
        assert np.array_equal(sliding.run(steps), wanted)
    assert sliding.inputs[0]["shape"] == list(steps.shape[1:])
    assert sliding.macs < whole.macs / 2
    return whole, sliding, windows


def test_the_c_gives_the_bytes_of_the_plain_build_and_validate_follows_the_window(tmp_path):
    net, steps = network(0, "cft", LAYERS), noise(70, 1, 3, 5, 2)
    whole, sliding, windows = check_against_the_whole_window(net.model("mean"), steps, net.shape, 3)
    sliding.save(tmp_path)
    result = capsc.load(tmp_path).validate(steps)
    assert result.mismatches == 0
    assert result.snr_db == whole.validate(windows).snr_db


@pytest.mark.parametrize(
    ("kind", "activations"), [("uint8", "8"), ("int16", "16"), ("float32", "8")]
)
def test_typed_ports(kind, activations):
    net = network(1, "tc", ["strided", *LAYERS[:3]], 41)
    steps = np.random.default_rng(0).integers(0, 256, (30, 1, 2, 3)).astype(kind)
    options = {"input_type": kind, "output_type": "float32", "activations": activations}
    options["preprocess"] = "(x - [100, 120, 140]) / 64"
    check_against_the_whole_window(net.model("flatten"), steps, net.shape, 1, **options)


def test_a_flat_input_takes_rows():
    sketch = Sketch(17)
    x = sketch("Reshape", "x", [1, 1, 12, 5])
    y = sketch("Conv", x, sketch.rng.normal(size=(2, 1, 3, 3)), [1.0, -2.0], pads=[0, 1, 0, 1])
    model = sketch.model({"x": (1, 60)}, {"y": y})
    check_against_the_whole_window(model, noise(20, 1, 10), (1, 60), 1, slide=2)


def test_histories_start_with_the_rounding_of_a_library():
    net, options = network(2, "ct", LAYERS), {"kernels": "cmsis-nn", "library": cmsis_nn()}
    model, steps = net.model("flatten"), noise(22, 1, 3, 2)
    check_against_the_whole_window(model, steps, net.shape, 2, "cortex-m4", **options)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc", "gap8"])
def test_each_kind_of_target_equals_the_reference(target):
    simulator_of(target)
    net = network(3, "tc", ["dilated", "depthwise", "residual", "pool"], 20)
    calib = noise(8, *net.shape)
    build = capsc.compile(net.model("mean"), target, calib=calib, slide=2, activations="8")
    assert build.validate(noise(6, 1, 2, 3)).mismatches == 0


def test_a_doubtful_axis_is_warned_of_and_can_be_given():
    net = network(0, "ctf", ["conv"])
    model, calib = net.model("mean"), noise(8, *net.shape)
    with pytest.warns(capsc.CapscWarning, match="takes axis 2 .* --slide-axis"):
        capsc.compile(model, "host", calib=calib, slide=1)
    with pytest.warns(capsc.CapscWarning, match="saves little.* pads the window"):
        build = capsc.compile(model, "host", calib=calib, slide=1, slide_axis=-1)
    assert build.inputs[0]["shape"] == [1, 3, 40, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slide": 0}, "from 1 up"),
        ({"slide": 1.5}, "from 1 up"),
        ({"slide": 40}, "leaves no frame to keep"),
        ({"slide": 1, "slide_axis": 0}, "leaves no frame to keep"),
        ({"slide": 1, "slide_axis": 3}, "has no axis 3"),
        ({"slide_axis": 2}, "only with --slide"),
        ({"slide": 2, "calib": noise(9, 3, 7)}, r"steps of \[1, 3, 2\]"),
    ],
)
def test_flags_that_make_no_sense_are_refused(options, message):
    with pytest.raises(capsc.CapscError, match=message):
        capsc.compile(network(0, "ct", ["conv"]).model("mean"), "host", **options)


def test_models_that_cannot_slide_are_refused():
    with pytest.raises(capsc.CapscError, match="finds no time axis"):
        capsc.compile(network(0, "ct", []).model("flatten"), "host", slide=1)
    sketch = Sketch(17)
    total = sketch("Add", "a", "b")
    model = sketch.model({"a": (1, 8), "b": (1, 8)}, {"y": sketch("Relu", total), "next": total})
    with pytest.raises(capsc.CapscError, match="one input, and this has 2"):
        capsc.compile(model, "host", slide=1)
    with pytest.raises(capsc.CapscError, match="model with state"):
        capsc.compile(model, "host", slide=1, state=["b=next"])


def test_the_example_recognises_gestures_frame_by_frame(cli, tmp_path):
    examples, folder = ROOT / "examples", tmp_path / "out"
    classes = np.array([b"rest", b"wave", b"circle", b"knock"])
    result = cli(
        *(examples / "gesture.onnx", "-t", "host", "-o", folder, "--name", "gesture"),
        *("--slide", 1, "--calib", examples / "gesture_calib.npz", "--preprocess", "x/1000"),
        *("--input-type", "int16", "--classes", b",".join(classes).decode()),
    )
    assert result.exit_code == 0, result.output
    assert "1 of 64 frames" in result.output
    assert "mean (it reads the whole window at once)" in result.output
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-I", folder]
    sources = [examples / "gesture_feed.c", *folder.glob("*.c")]
    subprocess.run([tool("cc"), *flags, *sources, "-o", tmp_path / "gesture.so"], check=True)
    library, test = (
        ctypes.CDLL(str(tmp_path / "gesture.so")),
        np.load(examples / "gesture_test.npz"),
    )
    library.gesture_feed.restype = ctypes.c_char_p
    assert library.gesture_self_test() == 0
    named = np.array([library.gesture_feed(*frame) for frame in test["x"].tolist()])
    assert np.mean(named == classes[test["y"]]) > 0.9
    with pytest.raises(capsc.UsageError, match="--hop cannot be 2"):
        capsc.load(folder).run(test["x"], hop=2)
