"""Damaged input of every kind. `CAPSC_MUTATIONS=2000 make test` runs the full set."""

import json
import os
import subprocess
import sys

import pytest

from support import ROOT

pytest.importorskip("resource", reason="needs a cap on memory")
COUNT = int(os.environ.get("CAPSC_MUTATIONS", 60))


def test_no_mutation_gives_a_traceback_a_crash_or_a_hang():
    command = [sys.executable, "-m", "support.mutations", "0", str(COUNT)]
    result = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    endings = json.loads(result.stdout)
    assert endings["faults"] == {}
    assert min(endings["built"], endings["refused"]) > COUNT // 10
