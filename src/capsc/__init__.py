"""capsc compiles capsule networks and other small models to integer C for microcontrollers."""

import os
from importlib import import_module

__version__ = "0.2.0"

# Nothing slow is imported here, not even `typing`: the command cannot yet catch Ctrl-C.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from capsc.compiler.api import analyze, compile, convert
    from capsc.compiler.budgets import Analysis
    from capsc.compiler.build import Build, load
    from capsc.compiler.profiling import Profile
    from capsc.compiler.validation.compare import Validation
    from capsc.ir.errors import CapscError, CapscWarning, UsageError
    from capsc.runners.graph_files import onnxruntime_session

__all__ = [
    "Analysis",
    "Build",
    "CapscError",
    "CapscWarning",
    "Profile",
    "UsageError",
    "Validation",
    "analyze",
    "compile",
    "convert",
    "load",
    "onnxruntime_session",
]

# Left alone, onnxruntime keeps a device identifier on disk and reports each session to its maker.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

# Imported on first use, so that `capsc --help` does not wait for NumPy and ONNX.
_HOMES = {
    "Analysis": "compiler.budgets",
    "Build": "compiler.build",
    "CapscError": "ir.errors",
    "CapscWarning": "ir.errors",
    "UsageError": "ir.errors",
    "Profile": "compiler.profiling",
    "Validation": "compiler.validation.compare",
    "analyze": "compiler.api",
    "compile": "compiler.api",
    "convert": "compiler.api",
    "load": "compiler.build",
    "onnxruntime_session": "runners.graph_files",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'capsc' has no attribute '{name}'")
        return getattr(import_module(f"capsc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
