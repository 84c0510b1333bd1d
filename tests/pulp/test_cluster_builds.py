"""Whole builds for a cluster: their limits, their flags and their Makefile."""

import subprocess

import numpy as np
import onnx
import pytest

import capsc
from capsc import runners
from capsc.ir.errors import CapscError, UsageError
from support import ROOT, shared, simulator_of, tool


def dense(inputs, outputs):
    model = onnx.parser.parse_model(
        f"""<ir_version: 9, opset_import: ["" : 17]>
        dense (float[1, {inputs}] x) => (float[1, {outputs}] y) {{
            [big] y = MatMul(x, w)
        }}"""
    )
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(inputs, outputs)).astype(np.float32)
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "w"))
    return model, rng.normal(size=(40, inputs)).astype(np.float32)


def compile_dense(target, inputs=8, outputs=8, **options):
    model, calib = dense(inputs, outputs)
    return capsc.compile(model, target, calib=calib, **options)


def test_a_model_beyond_l2_is_refused_with_the_numbers_unless_its_weights_are_packed():
    numbers = r"524,288 bytes of L2 on gap8, by [\d,]+\. It has 524,288 bytes of weights .* 'big'"
    with pytest.raises(CapscError, match=numbers):
        compile_dense("gap8", 504, 1024)
    assert compile_dense("gap9", 504, 1024).manifest["l1_bytes"] <= 116 * 1024
    assert compile_dense("gap8", 504, 1024, flash=300_000).weight_bytes < 300_000


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("gap8", {"cores": 0}, "from 1 to 8"),
        ("gap9", {"cores": 9}, "from 1 to 8"),
        ("gap8", {"cores": "2"}, "from 1 to 8"),
        ("cortex-m4", {"cores": 2}, "Leave out --cores"),
        ("gap8", {"cores": 3, "kernels": "pulp-nn"}, "power of two"),
        ("cortex-m4", {"kernels": "pulp-nn"}, "gap8, gap9, pulp-open"),
    ],
)
def test_impossible_cores_and_kernels_are_wrong_usage(target, options, message):
    with pytest.raises(UsageError, match=message):
        compile_dense(target, **options)


@pytest.mark.parametrize(
    ("target", "kernels", "assembly"),
    [
        ("gap8", "native", "APP_ASM_SRCS"),
        ("pulp-open", "native", "PULP_APP_ASM_SRCS"),
        ("gap9", "pulp-nn", "APP_ASM_SRCS"),
    ],
)
def test_the_makefile_hands_every_source_to_the_sdk(tmp_path, target, kernels, assembly):
    build = compile_dense(target, kernels=kernels, name="net")
    build.save(tmp_path)
    (tmp_path / "pmsis_rules.mk").write_text(f"all:\n\t@echo $(APP_SRCS) $({assembly})\n")
    command = [tool("make"), "-s", "RULES_DIR=.", "PULP_NN=/library"]
    listed = set(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    ours = {path.name for path in tmp_path.glob("*.[cS]")} | {"examples/net_main.c"}
    assert ours <= listed
    assert len(listed - ours) == (5 if kernels == "pulp-nn" else 0)
    assert ("pulp_nn_conv_" in str(build.layers)) == (kernels == "pulp-nn")


def test_the_makefile_assembles_the_kernels_for_an_os_whose_rules_do_not(tmp_path):
    """The stand-in rules know only C, as those of GAP8's default OS do."""
    compile_dense("gap8").save(tmp_path)
    (tmp_path / "pmsis_rules.mk").write_text(
        "USE_OLD_PULPOS = 1\nBUILDDIR = b\nBIN = b/app\nCC = cc\nASMFLAGS = -c\nOBJECTS = main.o\n"
        "$(BIN):\n\tlink $(OBJECTS)\n"
    )
    steps = subprocess.check_output([tool("make"), "-sn", "RULES_DIR=."], cwd=tmp_path, text=True)
    assert steps.splitlines()[-2:] == [
        "cc -c model_kernels.S -o b/model_kernels.o",
        "link main.o b/model_kernels.o",
    ]


def test_the_self_test_passes_and_the_caller_may_open_the_cluster(tmp_path):
    simulator_of("gap8")
    build = compile_dense("gap8")
    build.save(tmp_path)
    source = (tmp_path / "model.c").read_text().replace("int model_run(void)", "int plain(void)")
    (tmp_path / "model.c").write_text(
        source
        + """
        int model_run(void) {
            struct pi_device cluster;
            struct pi_cluster_conf conf;
            pi_cluster_conf_init(&conf);
            pi_open_from_conf(&cluster, &conf);
            return model_self_test() || model_run_on(&cluster) || !model_run_in(model_arena + 1);
        }"""
    )
    with runners.load(tmp_path, build.manifest) as device:
        (output,) = device.run([bytes(8)])  # raises if model_run returns anything but 0
    assert len(output) == 8


def test_the_cores_share_element_wise_work_on_a_single_row():
    simulator_of("gap8")
    model = onnx.parser.parse_model(
        """<ir_version: 9, opset_import: ["" : 17]>
        gate (float[1, 50, 21] x) => (float[1, 21, 50] y) {
            mean = ReduceMean<axes=[2]>(x) centred = Sub(x, mean) gate = Tanh(centred)
            gated = Mul(gate, x) y = Transpose<perm=[0, 2, 1]>(gated)
        }"""
    )
    x = np.random.default_rng(0).normal(size=(8, 50, 21)).astype(np.float32)
    one, eight = (capsc.compile(model, "gap8", calib=x, cores=n).profile(x) for n in (1, 8))
    assert one.outputs == eight.outputs
    assert one.cycles > 4 * eight.cycles


def test_the_papers_mnist_network_is_exact_and_as_fast_as_documented():
    simulator_of("gap8")
    x = np.load(shared("data/mnist_calib.npz"))["x"][:32]
    build = capsc.compile(
        shared("models/paper/caps_net_mnist.onnx"), "gap8", calib=x, preprocess="x/255"
    )
    assert build.validate(x[:1]).mismatches == 0
    row = next(
        r for r in (ROOT / "docs/pulp.md").read_text().splitlines() if "| MNIST CapsNet" in r
    )
    assert build.profile(x).cycles <= 1.02 * int(row.split("|")[4].replace(",", "")) <= 600_000
