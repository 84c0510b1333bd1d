"""The assembly states its architecture, and the C checks the compiler's."""

import subprocess

import pytest

from support import tool
from support.boards import check, link, passes, small_build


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


def test_a_cortex_m0plus_folder_builds_from_its_makefile_and_runs_on_a_later_core(tmp_path):
    small_build("cortex-m0plus")[0].save(tmp_path / "out")
    (tmp_path / "Makefile").write_text("include out/model.mk\nall:\n\t@echo $(MODEL_SOURCES)\n")
    listed = {tmp_path / name for name in check(tool("make"), "-s", cwd=tmp_path).split()}
    assert listed == set(tmp_path.glob("out/*.[cS]")) > set(tmp_path.glob("out/*.c"))
    main = tmp_path / "main.c"
    main.write_text('#include "out/model.h"\nint main(void) { return model_self_test(); }\n')
    assert passes("cortex-m3", link("cortex-m3", tmp_path / "firmware.elf", main, *listed))
