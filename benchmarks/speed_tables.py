"""The manual's tables of speed and memory, and the headline and the chart that follow from them.

The tables are the only store of the measured figures. Every other cell is worked out from them.
"""

from benchmarks import chart, tables
from benchmarks.cases import ROOT, Case
from benchmarks.peers import PEERS, RECORDS
from capsc.ir.boards import BOARDS

PAGE, README = "performance.md", "../README.md"
OURS, SMALL, FRUGAL, LIBRARY = "capsc", "at `-Os`", "`--optimize ram`", "`--kernels cmsis-nn`"

Cells = dict[tuple[str, str], str]
"""One network's figures as they are printed, by table and column."""

_COLUMNS = {
    **dict.fromkeys(BOARDS, (OURS, LIBRARY, "Kernels alone", "Record", "Held by", "Lead")),
    "rv32": (OURS, "RAM"),
    "cycles": (OURS, SMALL, FRUGAL, LIBRARY, "Peer", "Lead"),
    "memory": (OURS, FRUGAL, LIBRARY, "Peer's activations", "Code", "Weights"),
    "helium": (OURS, LIBRARY, "Peer", "RAM"),
}


def published() -> dict[Case, Cells]:
    found = {table: tables.published(PAGE, table) for table in _COLUMNS}
    return {
        case: {
            (table, column): found[table].get(case.name, {}).get(column, "")
            for table, columns in _COLUMNS.items()
            for column in columns
        }
        for case in PEERS
    }


def number(text: str) -> float:
    """0 for an empty cell."""
    return float(text.replace(",", "") or 0)


def update(case: Case, measured: Cells) -> None:
    """Put one network's new figures in the manual, and all that follows from them."""
    figures = published()
    figures[case] |= measured
    for (page, name), text in render(figures).items():
        tables.replace(page, name, text)
    (ROOT / "docs/performance.svg").write_text(render_chart(figures), "utf-8")


def summary() -> str:
    texts = render(published())
    return f"Milliseconds: capsc / record / CMSIS-NN\n\n{texts[README, 'headline']}"


def render(figures: dict[Case, Cells]) -> dict[tuple[str, str], str]:
    """The text for each marked place, by its page and its name."""
    whole = {case: cells | _derived(case, cells) for case, cells in figures.items()}
    texts = {
        (PAGE, table): tables.render(
            ("Network", *columns),
            [(case.name, *(row[table, x] for x in columns)) for case, row in whole.items()],
        )
        for table, columns in _COLUMNS.items()
    }
    boards = (f"{_core(board.target)}, {board.mhz} MHz" for board in BOARDS.values())
    titles = ("Network", *boards, "RV32 instructions", "RAM on M4")
    rows = [_headline_row(case, cells) for case, cells in whole.items()]
    return texts | {
        (README, "headline"): tables.render(titles, rows),
        (README, "score"): _score(whole),
    }


def render_chart(figures: dict[Case, Cells]) -> str:
    def bars(case: Case, board: str) -> list[str]:
        cells = figures[case] | _derived(case, figures[case])
        return [cells[board, column] for column in (OURS, "Record", LIBRARY)]

    panels = {
        f"{name}: {board.target}, {board.mhz} MHz": {x.name: bars(x, name) for x in figures}
        for name, board in BOARDS.items()
    }
    series = "capsc, predicted", "MLPerf Tiny record, measured", "--kernels cmsis-nn, predicted"
    return chart.render("Milliseconds for one inference", series, panels, number)


def _core(target: str) -> str:
    """Such as "M0+"."""
    return target.removeprefix("cortex-").replace("plus", "+").upper()


def _ratio(theirs: str, ours: str) -> str:
    return f"{number(theirs) / number(ours):.1f}×" if theirs and ours else ""


def _derived(case: Case, measured: Cells) -> Cells:
    peer = PEERS[case]
    cells = {
        ("cycles", "Peer"): f"{peer.cycles:,}",
        ("cycles", "Lead"): _ratio(str(peer.cycles), measured["cycles", OURS]),
        ("memory", "Peer's activations"): f"{peer.activation_bytes:,}",
        ("helium", "Peer"): f"{peer.m55_instructions:,}" if peer.m55_instructions else "",
    }
    for board in BOARDS:
        ours, record = measured[board, OURS], RECORDS[board].get(case)
        cells[board, "Kernels alone"] = _ratio(measured[board, LIBRARY], ours)
        cells[board, "Record"] = f"{record.ms:,}" if record else ""
        cells[board, "Held by"] = record.holder if record else ""
        cells[board, "Lead"] = record.verdict(number(ours)) if record and ours else ""
    return cells


def _headline_row(case: Case, cells: Cells) -> tables.Row:
    def times(board: str) -> str:
        ours, *others = (cells[board, column] or "–" for column in (OURS, "Record", LIBRARY))
        return " / ".join([f"**{ours}**", *others])

    millions = number(cells["rv32", OURS]) / 1e6
    instructions = f"{millions:#.3g} M" if millions else "–"
    return case.name, *map(times, BOARDS), instructions, cells["memory", OURS]


def _score(figures: dict[Case, Cells]) -> str:
    verdicts = [cells[board, "Lead"] for cells in figures.values() for board in BOARDS]
    ties, behind = verdicts.count("tie"), verdicts.count("behind")
    leads = sum(verdict.endswith("×") for verdict in verdicts)
    return (
        f"Against the {sum(map(len, RECORDS.values()))} records, capsc is predicted to lead in "
        f"{leads}, to tie in {ties} and to trail in {behind}.\n"
    )
