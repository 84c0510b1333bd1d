"""What `capsc validate` prints."""

from collections.abc import Sequence

from capsc.compiler.cli.formatting import (
    decibels,
    facts,
    layer_table,
    line,
    new_table,
    noise,
    number,
    short,
)
from capsc.compiler.cli.terminal import out, plain
from capsc.compiler.validation.compare import Validation
from capsc.compiler.validation.diagnosis import Loss
from capsc.compiler.validation.scoring import ClassFigures

_SHOWN_LOSSES, _SHOWN_REMEDIES = 8, 3
_NOTABLE_SHARE = 15
_HARMLESS_DB = 40
_SHOWN_CLASSES = 12
"""As many columns of a confusion matrix as fit a terminal."""


def show_validation(result: Validation, names: Sequence[str] | None) -> None:
    if result.first_mismatch and result.first_mismatch.layer:
        layer_table(
            [(layer.name, layer.op) for layer in result.layers],
            {"Values that differ": [number(layer.differing) for layer in result.layers]},
        )
    elif result.losses:
        _show_losses(result.losses)
    if result.confusion and result.classes:
        _show_classes(
            result.confusion, result.classes, result.confusion_against == "labels", names or ()
        )
    has_classes = result.confusion is not None or result.accuracy is not None
    accuracy = f"{result.accuracy}% (float {result.float_accuracy}%)"
    facts(
        {
            "Samples": number(result.samples),
            "Accuracy": "" if result.accuracy is None else accuracy,
            "Agreement": f"{result.agreement}% with float" if has_classes else "",
            "MAE": _against_targets(result.mae, result.float_mae),
            "RMSE": _against_targets(result.rmse, result.float_rmse),
            "Quantization": noise(vars(result)),
            "Cycles": _board_cycles(result),
            "Retries": number(result.board.retries if result.board else None),
        }
    )
    who = f"The board on {result.board.port}" if result.board else result.target
    if result.mismatches:
        line(f"\n{who} differs on {result.mismatches:,} of the samples.", "red")
    else:
        line(f"\n{who} equals the reference bit for bit on every sample.", "green")


def _show_losses(losses: Sequence[Loss]) -> None:
    """The worst layers, and any other that saturates."""
    shown = [x for rank, x in enumerate(losses) if rank < _SHOWN_LOSSES or x.saturated >= 1]
    layer_table(
        [(loss.name, loss.op) for loss in shown],
        {
            "Share of error": [f"{loss.share:.0f}%" for loss in shown],
            "SNR alone": [decibels(loss.snr_db) for loss in shown],
            "Saturated": [f"{loss.saturated:g}%" for loss in shown],
            "Cause": [loss.cause for loss in shown],
        },
    )
    notable = [x for x in losses[:_SHOWN_REMEDIES] if x is losses[0] or x.share >= _NOTABLE_SHARE]
    harmful = [loss for loss in notable if loss.snr_db < _HARMLESS_DB]
    for loss in harmful:
        line(f"{short(loss.name)}: {loss.remedy}", "yellow")
    if not harmful:
        line("No layer adds as much as 1% of error to the outputs, so none needs a remedy.")
    out.print()


def _board_cycles(result: Validation) -> str:
    if not result.board:
        return ""
    cycles = result.board.cycles
    return f"{cycles:,}, the median on the board" if cycles else "the board has no cycle counter"


def _show_classes(
    confusion: Sequence[Sequence[int]],
    classes: Sequence[ClassFigures],
    has_labels: bool,
    names: Sequence[str],
) -> None:
    """The confusion matrix and each class's figures. Of many classes, only the worst."""

    def title(label: int) -> str:
        return " ".join([str(label), *map(short, names[label : label + 1])])

    truth = "label" if has_labels else "class in float"
    if len(classes) <= _SHOWN_CLASSES:
        line(f"Samples by their {truth} (rows) and the target's class (columns):", "bold")
        rows = [
            [title(label), *(number(n) or "." for n in row)] for label, row in enumerate(confusion)
        ]
        _show_table(["Class", *map(str, range(len(classes)))], rows)
    else:
        present = [each for each in classes if each.samples]
        classes = sorted(present, key=lambda each: each.f1 or 0)[:_SHOWN_CLASSES]
        line(f"The worst classes, by their {truth}. --json has the confusion matrix.", "bold")
    rows = [
        [title(x.label), f"{x.samples:,}", *map(_percent, (x.precision, x.recall, x.f1))]
        for x in classes
    ]
    _show_table(["Class", "Samples", "Precision", "Recall", "F1"], rows)


def _show_table(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = new_table()
    for title in titles:
        table.add_column(title, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    out.print(table, "")


def _percent(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}%"


def _against_targets(ours: float | None, floats: float | None) -> str:
    if ours is None:
        return ""
    return f"{ours:.4g}" + ("" if floats is None else f" (float {floats:.4g})")
