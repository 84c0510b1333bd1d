"""The warning for a build that is too far from float."""

import warnings
from collections.abc import Sequence

from capsc.ir.errors import CapscWarning
from capsc.passes.tune.closeness import Closeness


def warn_if_poor(closeness: Sequence[Closeness]) -> None:
    if poor := [each for each in closeness if each.is_poor]:
        lines = [*map(_symptom, poor), "`capsc validate` shows which layers lose the accuracy."]
        warnings.warn("\n".join(lines), CapscWarning, stacklevel=1)


def _symptom(closeness: Closeness) -> str:
    db, facts = closeness.lowest_db, []
    if closeness.is_noisy:
        where = f" in channel {closeness.worst_channel}" * (db == closeness.worst_db)
        facts.append(f"its error{where} is {10 ** (-db / 20):.0%} of what varies (SNR {db} dB)")
    if closeness.changes_class:
        facts.append(f"{closeness.changed} of {closeness.samples} samples change class")
    return f"The output '{closeness.name}' loses accuracy against float: {', and '.join(facts)}."
