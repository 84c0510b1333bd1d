"""Shell completion, asked for as bash asks."""

import pytest
from click.testing import CliRunner

from capsc.compiler.cli import main


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("va", "plain,validate"),
        ("models/", "file,models/"),
        ("--tar", "plain,--target"),
        ("model.onnx -t rv", "plain,rv32imc"),
        ("valid -t rv", "plain,rv32imc"),
        ("model.onnx --board nucleo-l4", "plain,nucleo-l4r5zi"),
        ("validate out --data te", "file,te"),
    ],
)
def test_commands_flags_values_and_files_are_offered(typed, offered):
    line = {"COMP_WORDS": f"capsc {typed}", "COMP_CWORD": str(len(typed.split()))}
    variables = line | {"_CAPSC_COMPLETE": "bash_complete"}
    assert CliRunner().invoke(main, prog_name="capsc", env=variables).stdout.split() == [offered]
