"""Other people's figures for the same networks. docs/performance.md says where each comes from."""

from dataclasses import dataclass

from benchmarks import cases

TIE = 1.1
"""A predicted lead over a measurement counts only from here: the model may be nearly 10% out."""


@dataclass(frozen=True)
class Peer:
    """The best figures known without capsc, under the model of a core that never waits."""

    cycles: int
    activation_bytes: int
    """With no stack, and none of an interpreter's own structures."""
    m55_instructions: int | None = None


PEERS = {
    cases.MNIST: Peer(21_827_260, 107_648),
    cases.SNORB: Peer(37_725_782, 128_896),
    cases.CIFAR: Peer(27_860_946, 90_880),
    cases.IMAGES: Peer(36_631_959, 49_152, 4_507_875),
    cases.KEYWORDS: Peer(9_258_190, 16_000, 1_720_750),
    cases.WAKE_WORDS: Peer(29_423_923, 73_728, 6_125_625),
    cases.ANOMALIES: Peer(719_394, 768, 60_594),
}


@dataclass(frozen=True)
class Record:
    """The best time measured in the closed division of MLPerf Tiny, v1.0 to v1.3."""

    ms: float
    holder: str

    def verdict(self, predicted_ms: float) -> str:
        """Such as "1.4×", "tie" or "behind"."""
        lead = self.ms / predicted_ms
        return f"{lead:.1f}×" if lead >= TIE else "tie" if lead >= 1 else "behind"


def _records(*entries: tuple[float, str]) -> dict[cases.Case, Record]:
    return {case: Record(*entry) for case, entry in zip(cases.MLPERF, entries, strict=True)}


RECORDS = {
    "nucleo-g0b1re": _records((1522, "Bosch"), (475, "Bosch"), (1414, "Bosch"), (40.9, "Bosch")),
    "nucleo-l4r5zi": _records((165.1, "ST"), (43.2, "ST"), (88.9, "ST"), (4.05, "Plumerai")),
    "nucleo-u575zi": _records((104.3, "Plumerai"), (29.0, "ST"), (59.3, "ST"), (3.09, "Bosch")),
    "nucleo-h7a3zi": _records((40.8, "ST"), (11.3, "ST"), (23.8, "ST"), (1.08, "Bosch")),
}
