"""Put the layers' kernels together into the source files of a build."""

import importlib.resources
import math
import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import jinja2
import onnx_ir as ir

from capsc.backends.emit import c_source
from capsc.backends.emit.context import PREFIX, ConstantPool, EmitContext
from capsc.backends.emit.known_answer import known_answer
from capsc.backends.emit.template_cache import TEMPLATE_CACHE
from capsc.ir.builder import qparams
from capsc.ir.graph import Shape, shape_of
from capsc.ir.outputs import THRESHOLD, Kind, stored_kinds
from capsc.ir.plan import ALIGNMENT, Layer, Plan, size_of
from capsc.ir.ports import PREPROCESS_KEY, Port, port_of
from capsc.ir.quantization import QuantParams
from capsc.ir.state import port_inputs, port_outputs
from capsc.ir.targets import Target


@dataclass(frozen=True)
class Endpoint:
    """An input or an output, as the C interface has it."""

    value: ir.Value
    port: Port
    qparams: QuantParams
    function: str
    offset: int
    size: int
    """In values."""
    kind: Kind = "values"
    """How an output names a class."""

    @property
    def macro(self) -> str:
        return self.function.upper()

    @property
    def type(self) -> str:
        return self.qparams.dtype.name

    @property
    def c_type(self) -> str:
        return "float" if self.type == "float32" else f"{self.type}_t"

    @property
    def byte_count(self) -> int:
        return size_of(self.value)

    @property
    def bytes(self) -> str:
        """`byte_count`, as a C expression."""
        return self.macro + "_SIZE" + f" * {self.qparams.bits // 8}" * (self.qparams.bits > 8)

    @property
    def as_bytes(self) -> str:
        """The cast, if it needs one, that makes an `int8_t *` of a pointer to its values."""
        return "" if self.type == "int8" else "(int8_t *)"

    @property
    def as_const_bytes(self) -> str:
        return self.as_bytes.replace("(", "(const ")

    @property
    def threshold(self) -> int:
        """For a binary output: the greatest integer value that is class 0."""
        return math.floor(THRESHOLD / self.qparams.scale) + self.qparams.zero_point


@dataclass(frozen=True)
class Naming:
    """The names that the user chose for a build."""

    name: str = "model"
    arena_section: str | None = None
    weights_section: str | None = None
    classes: Sequence[str] | None = None
    preprocess: str | None = None
    """For the header to quote, whether the C or its caller does it."""

    def own(self, text: str) -> str:
        """Runtime names become this build's, so that two models link into one image."""
        text = re.sub(rf"\b{PREFIX}", f"{self.name}_rt_", text)
        return re.sub(rf"\b{PREFIX.upper()}", f"{self.name.upper()}_RT_", text)


@dataclass(frozen=True)
class Program:
    files: dict[str, str]
    inputs: list[Endpoint]
    outputs: list[Endpoint]
    weight_bytes: dict[Layer, int]
    build_id: int
    """A checksum of the model's sources, by which a board tells which build it runs."""
    l1_bytes: int
    """0 on a target with no local memory."""


_MODEL = {
    "model.h": "NAME.h",
    "model.c": "NAME.c",
    "weights.h": "NAME_weights.h",
    "weights.c": "NAME_weights.c",
    "self_test.c": "NAME_self_test.c",
}
"""Each template, and the file that it makes."""
BUILD_SYSTEMS = {
    "firmware/CMakeLists.txt": "CMakeLists.txt",
    "firmware/model.mk": "NAME.mk",
    "firmware/harness.h": "harness/NAME_harness.h",
    "firmware/harness.c": "harness/NAME_harness.c",
}
"""The files that suit any SDK."""
ZEPHYR_AND_ARDUINO = {
    "firmware/module.yml": "zephyr/module.yml",
    "firmware/Kconfig": "zephyr/Kconfig",
    "firmware/zephyr.cmake": "zephyr/CMakeLists.txt",
    "firmware/library.properties": "library.properties",
    "firmware/sketch.ino": "examples/NAME_demo/NAME_demo.ino",
}


@dataclass(frozen=True)
class Templates:
    """Which templates make a build folder, and where they are."""

    packages: tuple[str, ...] = ()
    """Each has a templates/ folder, in which a template replaces its namesakes in later packages
    and in this one. It can extend one as "emit/model.c.j2", by the package's last name."""
    firmware: Mapping[str, str] = field(default_factory=lambda: BUILD_SYSTEMS | ZEPHYR_AND_ARDUINO)
    """Each template beyond the model's own sources, and the file that it makes."""


def generate(
    model: ir.Model,
    plan: Plan,
    emitters: Mapping[Layer, Callable[[EmitContext], str]],
    pool: ConstantPool,
    templates: Templates,
    target: Target,
    naming: Naming,
) -> Program:
    """Run each layer's emitter, which adds to `pool`, and render the templates."""
    name = naming.name
    contexts = {
        layer: EmitContext(layer, number, plan, pool) for number, layer in enumerate(plan.layers)
    }
    calls = {layer: emitters[layer](ctx) for layer, ctx in contexts.items()}
    weight_bytes = {layer: pool.weight_bytes[ctx.number] for layer, ctx in contexts.items()}
    inputs = _endpoints(port_inputs(model.graph), f"{name}_input", plan)
    outputs = _endpoints(port_outputs(model.graph), f"{name}_output", plan)
    outputs = [replace(x, kind=kind) for x, kind in zip(outputs, stored_kinds(model), strict=True)]

    environment = _environment(templates.packages)
    # Jinja would fold a plain filter of a constant into the cached template, name and all.
    environment.filters["own"] = jinja2.pass_context(lambda _, text: naming.own(text))
    environment.globals |= {"name": name, "NAME": name.upper(), "naming": naming, "target": target}
    environment.globals |= {"plan": plan, "pool": pool, "contexts": contexts, "calls": calls}
    environment.globals |= {"inputs": inputs, "outputs": outputs, "alignment": ALIGNMENT}
    environment.globals["state"] = plan.state if plan.state.size else None
    environment.globals["preprocesses_itself"] = PREPROCESS_KEY in model.metadata_props

    def render(paths: Mapping[str, str], **more: object) -> dict[str, str]:
        return {
            path.replace("NAME", name): environment.get_template(f"{template}.j2").render(more)
            for template, path in paths.items()
        }

    assembly = {"kernels.S": "NAME_kernels.S"} if pool.routines else {}
    functions = {"kernels.h": "NAME_kernels.h"} if pool.functions else {}
    files = render(_MODEL | assembly | functions, known=known_answer(model))
    runtime = _runtime({"base", *pool.modules})
    files |= {naming.own(path): naming.own(text) for path, text in runtime.items()}
    build_id = zlib.crc32("".join(files[path] for path in sorted(files)).encode())
    sources = sorted(path for path in files if path.endswith((".c", ".S")))
    files |= render(templates.firmware, sources=sources, build_id=build_id)
    return Program(files, inputs, outputs, weight_bytes, build_id, pool.l1_bytes)


def _endpoints(values: Sequence[ir.Value], function: str, plan: Plan) -> list[Endpoint]:
    return [
        Endpoint(
            value=value,
            port=port_of(value),
            qparams=qparams(value),
            function=f"{function}_{number}" if number else function,
            offset=plan.buffer(value).offset,
            size=math.prod(shape_of(value)),
        )
        for number, value in enumerate(values)
    ]


def _runtime(modules: Iterable[str]) -> dict[str, str]:
    """The files of those modules, and of every module that they include."""
    root, files = importlib.resources.files("capsc.runtime_c"), {}
    known = {f.name: f for folder in root.iterdir() if folder.is_dir() for f in folder.iterdir()}
    waiting = sorted(PREFIX + module for module in modules)
    while waiting:
        stem = waiting.pop()
        for path in (f"{stem}.h", f"{stem}.c"):
            if path not in files and path in known:
                files[path] = known[path].read_text(encoding="utf-8")
                waiting += re.findall(rf'#include "({PREFIX}\w+)\.h"', files[path])
    return files


def _summary(layer: Layer) -> str:
    def sizes(shape: Shape) -> str:
        while len(shape) > 1 and shape[0] == 1:
            shape = shape[1:]
        return "x".join(map(str, shape)) or "1"

    inputs = ", ".join(map(sizes, layer.input_shapes))
    return f"{layer.op.label(*layer.input_shapes)} {inputs} -> {sizes(shape_of(layer.output))}"


def _environment(packages: Sequence[str]) -> jinja2.Environment:
    loaders = {p.rpartition(".")[2]: jinja2.PackageLoader(p) for p in (*packages, __package__)}
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*loaders.values(), jinja2.PrefixLoader(loaders)]),
        bytecode_cache=TEMPLATE_CACHE,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "array_body": c_source.array_body,
        "c_type": c_source.c_type,
        "float_literal": c_source.float_literal,
        "string_literal": c_source.string_literal,
        "summary": _summary,
        "text": c_source.comment_text,
    }
    return environment
