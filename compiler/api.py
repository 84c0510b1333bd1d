"""From a model to a build. The command line is a thin layer over these functions."""

import dataclasses
import functools
import os
import re
import warnings
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import onnx
import onnx_ir as ir

from capsc.compiler import (
    budgets,
    bundled_data,
    data_schema,
    pipeline,
    prediction,
    provenance,
    sliding,
)
from capsc.compiler.build import Build
from capsc.compiler.folder.choices_file import read_choices
from capsc.compiler.folder.files import write_file
from capsc.compiler.settings import Settings
from capsc.frontends import ImportOptions, UntracedError, load_model, zoo
from capsc.frontends.board_file import find_board
from capsc.frontends.data import Preprocess, fit_to_data, open_samples
from capsc.frontends.linker_script import LinkerScript, read_linker_script
from capsc.ir.data import InMemory, Samples
from capsc.ir.errors import BudgetError, CapscError, CapscWarning, UsageError
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.sliding import Slide
from capsc.ir.state import port_inputs
from capsc.passes.quantize import OPERATORS
from capsc.passes.quantize.prequantized import fixed_ranges

_FEW_SAMPLES = 32
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_SECTION = re.compile(r"[A-Za-z_.$][A-Za-z0-9_.$-]{0,126}")
_TAKEN = re.compile(r"(?i)capsc(_.*)?|assert|features|limits|math|string|std(bool|def|int|io|lib)")


def compile(model: Any, target: str | None = None, *, calib: Any = None, **options: Any) -> Build:
    """Compile a path, `zoo:NAME`, an `onnx.ModelProto` or a `keras.Model` for `target`.

    `calib` is a path, an array, `(x, y)` or `{input name: array}`. The options are the command
    line's: the fields of `Settings` and of `frontends.ImportOptions`.
    A `board` implies the target, and the build then has its predicted time on that board.
    `progress` is called with a line of text for each step of a search for a `flash` budget.
    """
    with provenance.recording(model, calib) as origin:
        settings, script = _settings(target, options)
        with budgets.naming_larger_regions(script):
            return _compile(model, calib, dataclasses.replace(settings, provenance=origin), options)


def convert(
    model: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    calib: Any = None,
    preprocess: str | None = None,
    **options: Any,
) -> onnx.ModelProto:
    """The model as float ONNX with capsule ops, also saved to `path` if that is given.

    With `calib`, it carries its calibrated ranges, and then compiles with no data.
    """
    if (
        path
        and isinstance(model, str | os.PathLike)
        and Path(path).resolve() == Path(model).resolve()
    ):
        raise UsageError(f"{path} is the source model.", "Give another name for the result.")
    loaded, samples, *_ = _load(model, calib, preprocess, options)
    pipeline.prepare(loaded, samples)
    proto = to_proto(loaded)
    if path:
        write_file(Path(path), proto.SerializeToString(deterministic=True))
    return proto


def analyze(
    model: Any, target: str | None = None, *, calib: Any = None, **options: Any
) -> budgets.Analysis:
    """What the model costs on `target`, measured on one inference, and whether it fits.

    Takes `compile`'s options. Where a compile would refuse a budget, this reports it.
    """
    wanted, script = _settings(target, options)
    settings, refusals = dataclasses.replace(wanted, board=None), list[BudgetError]()
    while True:
        try:
            with budgets.naming_larger_regions(script):
                build = _compile(model, calib, settings, dict(options))
            profile = build.profile(board=wanted.board)
            return budgets.judge(profile, wanted, refusals, list(build.manifest["choices"]))
        except BudgetError as error:
            refusals.append(error)
            if error.memory == "RAM":
                settings = dataclasses.replace(
                    settings, ram=None, optimize="ram", shared_region=None
                )
            else:
                settings = dataclasses.replace(settings, flash=None, shared_region=None)


def _compile(model: Any, calib: Any, settings: Settings, options: dict[str, Any]) -> Build:
    progress = options.pop("progress", None) or (lambda step: None)
    in_c = settings.preprocess if settings.input_type else None
    if in_c is not None:
        Preprocess(in_c)  # a slip should show before a slow import
    request, preprocess = sliding.take_flags(options), "x" if in_c else settings.preprocess
    loaded, samples, bundled, slide = _load(model, calib, preprocess, options, request)
    if in_c and bundled:  # they are model inputs, which the C no longer takes
        if calib is None:
            pipeline.prepare(loaded, samples)
            samples = None
        bundled = {}
    if slide:
        bundled = {}  # they are whole windows
    settings = dataclasses.replace(settings, schema=data_schema.stored_in(loaded), sliding=slide)
    files = pipeline.compile_model(loaded, samples, settings, progress)
    return Build(files | bundled_data.to_files(bundled), settings.library)


def _settings(target: str | None, options: dict[str, Any]) -> tuple[Settings, LinkerScript | None]:
    if (choices := options.get("choices")) is not None:
        options["choices"] = read_choices(choices).choices
    if isinstance(options.get("activations"), Integral):
        options["activations"] = str(options["activations"])
    if (board := options.get("board")) is not None:
        options["board"] = board = find_board(board)
    settings = Settings(prediction.target_for(target, board), **_take(options, Settings))
    settings.backend.kernels()  # refuses impossible --cores and --kernels before any slow work
    _check_name(settings.name)
    for memory, budget in (("RAM", settings.ram), ("flash", settings.flash)):
        if not isinstance(budget, Integral | None):
            raise UsageError(f"The {memory} budget is {budget!r}.", "Give a number of bytes.")
    for section in (settings.arena_section, settings.weights_section):
        if section is not None and not _SECTION.fullmatch(section):
            raise UsageError(f"{section!r} is not a section's name.", "Give one such as .dtcm.")
    if path := options.pop("linker_script", None):
        script = read_linker_script(Path(path))
        return budgets.from_script(settings, script), script
    return settings, None


def _load(
    source: Any,
    calib: Any,
    preprocess: str | None,
    options: dict[str, Any],
    request: sliding.Request | None = None,
) -> tuple[ir.Model, Samples | None, dict[str, Array], Slide | None]:
    """The model, the samples to calibrate on, any test inputs that came with it, and its slide."""
    for flag in options.keys() & {"shape", "constant"}:  # spelled as on the command line
        options[f"{flag}s"] = options.pop(flag)
    chosen, flags = _take(options, ImportOptions), data_schema.take_flags(options)
    if options:
        raise UsageError(f"There is no option '{next(iter(options))}'.", "See docs/python.md.")
    if preprocess is not None:
        Preprocess(preprocess)  # a slip should show before a slow import, and with no data too
    if outputs := chosen.get("outputs"):
        chosen["outputs"] = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    if custom_objects := chosen.get("custom_objects"):
        chosen["custom_objects"] = Path(custom_objects)
    if calib is not None:
        chosen["fit_data"] = functools.partial(fit_to_data, calib)
    bundled = {}
    with zoo.opened(source) as (source, test_sets):
        try:
            model = load_model(source, ImportOptions(**chosen))
        except UntracedError as error:
            raise error.with_others(OPERATORS) from None
        try:
            bundled = zoo.read_inputs(test_sets, model, whole=not outputs) if test_sets else {}
        except CapscError as error:
            if calib is None:
                raise
            warnings.warn(
                f"The model's test data is left out. {error.cause}", CapscWarning, stacklevel=1
            )
    data_schema.store(model, schema := data_schema.for_model(model, flags))
    slide = None
    if request:
        opener = functools.partial(open_samples, calib, preprocess=preprocess, schema=schema)
        slide, windows, found = sliding.resolve(model, request, None if calib is None else opener)
        if found:
            data_schema.store(model, found)
            return model, windows, bundled, slide
    if calib is None and bundled:
        samples = InMemory(bundled)
        if len(samples) < _FEW_SAMPLES and not fixed_ranges(model):
            warnings.warn(
                f"Calibrating on the model's own test data, of which there is little (samples: "
                f"{len(samples)}). Pass --calib with a few hundred real inputs.",
                CapscWarning,
                stacklevel=1,
            )
        return model, samples, bundled, slide
    shapes = {name_of(value): shape_of(value) for value in port_inputs(model.graph)}
    if calib is None:
        return model, None, bundled, slide
    opened = open_samples(calib, shapes, preprocess, schema=schema)
    data_schema.store(model, opened.schema)
    return model, opened, bundled, slide


def _take(options: dict[str, Any], owner: Any) -> dict[str, Any]:
    """Remove the options that are fields of the dataclass `owner`. None asks for the default."""
    taken = {f.name: options.pop(f.name, None) for f in dataclasses.fields(owner)}
    given = {name: value for name, value in taken.items() if value is not None}
    for name, hint in get_type_hints(owner).items():
        if name in given and get_origin(hint) is Literal and given[name] not in get_args(hint):
            choices = ", ".join(get_args(hint))
            raise UsageError(f"There is no {name} '{given[name]}'.", f"Choose from: {choices}.")
    return given


def _check_name(name: str) -> None:
    if not _IDENTIFIER.fullmatch(name):
        raise UsageError(
            f"The name {name!r} cannot start a C identifier.",
            "Use a letter, then up to 62 letters, digits and underscores.",
        )
    if _TAKEN.fullmatch(name):
        raise UsageError(
            f"The name '{name}' would clash with the runtime or a standard header.",
            "Choose another.",
        )
