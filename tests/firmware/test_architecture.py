"""The assembly states its architecture, and the C checks the compiler's."""

import subprocess

import pytest

from support import tool
from support.boards import small_build


@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m55"])
def test_the_assembly_needs_no_cpu_flag_and_the_c_refuses_a_wrong_one(target, tmp_path):
    small_build(target)[0].save(tmp_path)

    def gcc(*arguments):
        command = [tool("arm-none-eabi-gcc"), "-c", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert gcc("model_kernels.S").returncode == 0
    assert gcc("-mcpu=cortex-m55", "-mfloat-abi=hard", "model.c").returncode == 0
    assert f"This is for {target}" in gcc("-mcpu=cortex-m3", "model.c").stderr
    assert ("select FPU" in (tmp_path / "zephyr/Kconfig").read_text()) == (target == "cortex-m55")
