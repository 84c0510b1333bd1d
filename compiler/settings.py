"""The options of a compile, once they are checked."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import onnx_ir as ir

from capsc.backends import Backend, backend_for
from capsc.compiler.provenance import Provenance
from capsc.frontends.data import Schema
from capsc.ir.boards import BoardSpec
from capsc.ir.ports import InputType, OutputType
from capsc.ir.quantization import Scheme
from capsc.ir.sliding import Slide
from capsc.ir.targets import Kernels, Target
from capsc.passes.quantize.tuning import Choices


@dataclass(frozen=True)
class Settings:
    target: Target
    name: str = "model"
    quant: Scheme = "affine"
    kernels: Kernels = "native"
    library: str | os.PathLike[str] | None = None
    cores: int | None = None
    optimize: Literal["speed", "ram"] = "speed"
    preprocess: str | None = None
    ram: int | None = None
    ram_is_whole_region: bool = False
    """Whether `ram` is a linker script's, so that the rest of the firmware needs some of it."""
    flash: int | None = None
    shared_region: int | None = None
    """The bytes of a memory that holds the arena and the weights both, if one does."""
    choices: Callable[[ir.Model], Choices] | None = None
    """Gives the widths and pruning that the user pinned, for that simplified float model."""
    schema: Schema = field(default_factory=Schema)
    """What the build remembers of its data."""
    provenance: Provenance = field(default_factory=Provenance)
    arena_section: str | None = None
    weights_section: str | None = None
    input_type: InputType | None = None
    """With one, the C does `preprocess`."""
    output_type: OutputType | None = None
    activations: Literal["auto", "8", "16"] = "auto"
    """The width of the tensors between layers. "auto" widens only what a poor model needs."""
    sliding: Slide | None = None
    """What `slide` and `slide_axis` come to, once the model is known."""
    board: BoardSpec | None = None
    """The build records its predicted time on this. It changes no code."""

    @property
    def backend(self) -> Backend:
        return backend_for(self.target.using(self.cores), self.kernels)
