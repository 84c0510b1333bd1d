"""The commands."""

import dataclasses
import difflib
import json
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

import capsc
from capsc.compiler.cli import options
from capsc.compiler.cli.guard import guarded
from capsc.ir.errors import CapscError


class _CompileByDefault(click.Group):
    """`capsc MODEL ...` is `capsc compile MODEL ...`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = [*self.commands, *ctx.help_option_names, "--version"]
        if args and args[0] not in own:
            close = difflib.get_close_matches(args[0], self.commands, 1, cutoff=0.7)
            is_slip = close and args[0].isalpha() and not Path(args[0]).exists()
            if is_slip and not ctx.resilient_parsing:
                ctx.fail(f"There is no command or file '{args[0]}'. Did you mean '{close[0]}'?")
            args = ["compile", *args]
        return super().parse_args(ctx, args)

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        """The first word may be a model's file, or one of the compile's flags."""
        if incomplete.startswith("-"):
            return self.commands["compile"].shell_complete(ctx, incomplete)
        return super().shell_complete(ctx, incomplete) or [CompletionItem(incomplete, "file")]

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_usage(ctx.command_path, "MODEL -t TARGET [OPTIONS]")
        formatter.write_usage(ctx.command_path, "COMMAND [ARGS]...", prefix="       ")

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [*self.commands["compile"].params, *self.get_params(ctx)]
        rows = [flag.get_help_record(ctx) for flag in flags if isinstance(flag, click.Option)]
        with formatter.section("Options"):
            formatter.write_dl([row for row in rows if row])
        self.format_commands(ctx, formatter)


@click.group(
    cls=_CompileByDefault,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(capsc.__version__, message="capsc %(version)s")
def main() -> None:
    """Compile capsule networks, CNNs and recurrent networks to integer C for microcontrollers.

    \b
      capsc model.onnx -t cortex-m4 --calib images.npz --preprocess x/255 -o out
      capsc validate out --data test.npz
    """


@main.command()
@options.settings
@click.option(
    "-o",
    "folder",
    type=options.PATH,
    default="out",
    metavar="DIR",
    show_default=True,
    help="Where to write the build.",
)
@options.model
@options.library
@guarded
def compile(folder: Path, **flags: Any) -> None:
    """Compile a model to C. This is the default command."""
    from capsc.compiler.cli import reports, terminal

    with terminal.working("Compiling"):
        build = capsc.compile(progress=terminal.step, **flags)
        build.save(folder)
    reports.show_build(build, folder)


@main.command()
@click.option(
    "-o", "path", type=options.PATH, required=True, metavar="OUT.onnx", help="The file to write."
)
@options.model
@guarded
def convert(path: Path, **flags: Any) -> None:
    """Save float ONNX with capsule ops, and any calibrated ranges."""
    from capsc.compiler.cli import reports, terminal

    with terminal.working("Converting"):
        proto = capsc.convert(path=path, **flags)
    reports.show_conversion([node.op_type for node in proto.graph.node], path)


@main.command()
@options.settings
@options.model
@options.library
@options.as_json
@guarded
def analyze(as_json: bool, **flags: Any) -> None:
    """Say whether a model fits, and what it costs. Writes nothing."""
    from capsc.compiler.cli import reports, terminal

    with terminal.working("Analyzing"):
        analysis = capsc.analyze(progress=terminal.step, **flags)
    if as_json:
        _print_json(analysis, without="outputs")
    else:
        reports.show_profile(analysis)
        reports.show_fit(analysis)
    if analysis.reason:
        terminal.error(CapscError(analysis.reason))
        raise SystemExit(1)


@main.command()
@click.option(
    "--input",
    "x",
    type=options.PATH,
    required=True,
    metavar="FILE",
    help="Data, or a .bin file with the raw int8 input buffer.",
)
@click.option(
    "--sample", type=click.IntRange(0), default=0, metavar="N", help="Which sample, from 0."
)
@options.predicted_board
@options.build
@options.library
@options.as_json
@guarded
def run(folder: Path, library: Path | None, as_json: bool, **flags: Any) -> None:
    """Run one inference on the simulated target, with a profile."""
    from capsc.compiler.cli import reports, terminal

    with terminal.working("Running"):
        build = capsc.load(folder, library)
        profile = build.profile(**flags)
    if as_json:
        _print_json(profile)
    else:
        reports.show_profile(profile)
        reports.show_outputs(build, profile)


@main.command()
@click.option(
    "--data",
    type=options.PATH,
    metavar="DATA",
    help="Samples, with or without labels.  [default: a zoo model's own test data]",
)
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Use the first N samples only.")
@click.option(
    "--predictions",
    type=options.PATH,
    metavar="FILE",
    help="Save the target's outputs, as .npy, .npz or .csv.",
)
@options.serial_board
@options.build
@options.library
@options.as_json
@guarded
def validate(folder: Path, library: Path | None, as_json: bool, **flags: Any) -> None:
    """Check the target against the reference and the float model."""
    from capsc.compiler.cli import terminal, validation_report

    with terminal.working("Validating") as progress:
        build = capsc.load(folder, library)
        result = build.validate(progress=progress, **flags)
    if as_json:
        _print_json(result)
    else:
        validation_report.show_validation(result, build.manifest.get("classes"))
    if mismatch := result.first_mismatch:
        where = f", first in layer '{mismatch.layer}'" if mismatch.layer else ""
        terminal.error(
            CapscError(
                f"Sample {mismatch.sample} differs from the reference{where}: {mismatch.detail}.",
                "Check the firmware's stack size and compiler flags, and run its self-test."
                if result.board and not mismatch.layer
                else "If the folder was edited, compile it again. Otherwise please report this.",
            )
        )
        raise SystemExit(1)


@main.command()
@guarded
def targets() -> None:
    """List the targets and the boards."""
    from capsc.compiler.cli import reports

    reports.show_targets()


def _print_json(result: Any, without: str = "") -> None:
    fields = {key: value for key, value in dataclasses.asdict(result).items() if key != without}
    click.echo(json.dumps(fields))
