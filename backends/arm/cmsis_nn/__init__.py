"""Calls to the user's copy of CMSIS-NN, with a native backend for the layers that it lacks."""

from dataclasses import replace

import onnx_ir as ir

from capsc.backends.api import Backend, Kernel
from capsc.backends.arm.cmsis_nn import kernels, passes
from capsc.backends.emit.program import Templates
from capsc.ir.quantization import Ranges, Scheme


class CmsisNn(Backend):
    stack_bytes = 1024
    """The library's wrappers call several levels deep, with many arguments on the stack."""
    filters_state_in_place = False

    def __init__(self, native: Backend) -> None:
        super().__init__(native.target)
        self._native = native

    def kernels(self) -> list[Kernel]:
        return [*kernels.kernels(self.target), *self._native.kernels()]

    def native(self) -> Backend:
        return self._native

    def constrain(self, model: ir.Model, ranges: Ranges, scheme: Scheme) -> None:
        passes.narrow(model, ranges, scheme)

    def fuse(self, integer: ir.Model) -> None:
        """The library takes each pool as it is."""

    def legalize(self, integer: ir.Model, arena_goal: int | None) -> None:
        """The library makes whole layers, unless RAM is to be saved and rows would save it."""
        passes.round_as_library(integer)
        passes.call_at_once(integer, True)
        if arena_goal is not None and (whole := self._smallest_arena(integer)) > arena_goal:
            passes.call_at_once(integer, False)
            passes.call_at_once(integer, whole <= self._smallest_arena(integer))

    def templates(self, calls_library: bool) -> Templates:
        native = self._native.templates(False)
        return replace(native, packages=(__name__, *native.packages)) if calls_library else native

    def _smallest_arena(self, integer: ir.Model) -> int:
        return self.planner(integer).smallest().arena_bytes
