"""The first moments of the command."""

import subprocess
import sys

INTERRUPT_AT_CLICK = """
import sys

class Interrupting:
    def find_spec(self, name, *_):
        if name in ("click", "typing"):
            raise KeyboardInterrupt

sys.modules.pop("typing", None)
sys.meta_path.insert(0, Interrupting())
from capsc.__main__ import main
main()
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_ctrl_c_during_the_imports_shows_no_traceback():
    result = python("-c", INTERRUPT_AT_CLICK)
    assert (result.returncode, result.stderr) == (130, "Interrupted.\n")


def test_the_command_and_the_package_give_one_version():
    version = python("-c", "import capsc; print(capsc.__version__)").stdout
    assert version[0].isdigit()
    assert python("-m", "capsc", "--version").stdout == f"capsc {version}"
