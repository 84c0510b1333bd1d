"""A build folder, and how to link it with a harness."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from capsc.runners import toolchain
from capsc.runners.libraries import Library
from capsc.runners.manifest import Manifest, state_bytes


@dataclass(frozen=True)
class Program:
    """A build folder with the compiler, flags and library to build it with."""

    folder: Path
    manifest: Manifest
    cpu: toolchain.Cpu
    compiler: str
    optimization: str
    flags: tuple[str, ...]
    library: Library
    time_limit: float
    """Seconds after which an inference counts as hung."""
    traced: bool = False
    """Whether the model calls the harness after each row of each layer."""

    @property
    def ports(self) -> list[Manifest]:
        return [*self.manifest["inputs"], *self.manifest["outputs"]]

    def link(self, scratch: Path, harness: Sequence[str | Path]) -> Path:
        """Build an executable in `scratch`. `harness` holds a machine's own sources and flags."""
        probe, executable = scratch / "probe.c", scratch / "program.exe"
        probe.write_text(self._probe())
        folder, macro = self.folder.absolute(), self.manifest["name"].upper()
        arguments: list[str | Path] = [
            "-ffunction-sections",
            "-fdata-sections",
            *([f"-D{macro}_TRACE"] if self.traced else []),
            # A named section belongs to the user's linker script, not to ours.
            *(f"-D{macro}_{part}_ATTRIBUTE=" for part in ("ARENA", "WEIGHTS")),
            *("-iquote", folder),
            *(f"-I{include}" for include in self.library.includes),
            *([f"-idirafter{toolchain.HARNESS}/libc"] if self.library.sources else []),
            *self.flags,
            probe,
            *harness,
            *sorted(folder.glob("*.[cS]")),
            *self.library.sources,
        ]
        toolchain.build(self.cpu, self.compiler, self.optimization, arguments, executable)
        return executable

    def _probe(self) -> str:
        """The model's side of harness/probe.h."""
        name = self.manifest["name"]
        functions = [port["function"] for port in self.ports]
        functions += [f"{name}_state"] if state_bytes(self.manifest) else []
        cases = "".join(
            f"    if (index == {index}) return (void *){function}();\n"
            for index, function in enumerate(functions)
        )
        if state_bytes(self.manifest):
            cases += f"    if (index == {len(functions)}) {name}_reset();\n"
        tracer = f"void {name}_trace(int layer, int row) {{ capsc_probe_row(layer, row); }}\n"
        return (
            f"{(toolchain.HARNESS / 'probe.h').read_text()}"
            f'#include "{name}.h"\n'
            f"void *capsc_probe_port(int index) {{\n{cases}    return 0;\n}}\n"
            f"int capsc_probe_run(void) {{ return {name}_run(); }}\n"
            f"{tracer if self.traced else ''}"
        )
