"""Score this checkout on every labelled set of real data, with default options and short chains.

    python examples/benchmarks/score.py FOLDER --parts mato gnss --half dev

Tune on the dev half, and keep the held-out half for the end. Each set is fitted whole, and only its
labels are split. Sets without labels have one score, "all". The CPU seconds are those of each fit
and of reading its results; the first also pays for loading or compiling the kernels.
score_parts.py says which files the folder holds, and what each score means.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from score_parts import PARTS
from score_run import HALVES, Line, Run


def row(part: str, score: str, cells: Sequence[str], seconds: str) -> str:
    """Columns have fixed widths, so that a line can be printed before the next is known."""
    return f"{part:<10}{score:<40}{''.join(f'{x:<23}' for x in cells)}{seconds}".rstrip()


def cell(line: Line, half: str, is_alone: bool) -> str:
    """One half's scores. A table without the column "all" still shows a set without halves."""
    if half in line.values:
        return " / ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in line.values[half])
    return f"{cell(line, 'all', False)} (all)" if is_alone else "-"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--half", choices=HALVES, help="show only this column")
    parser.add_argument("--search-only", action="store_true", help="shared=False, except in tcpd")
    parser.add_argument("--seeds", type=int, default=1, help="of mohinora's clearings")
    given = parser.parse_args()
    if not given.folder.is_dir():
        parser.error(f"{given.folder} is not a folder")
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    halves = [given.half] if given.half else HALVES
    print(row("part", "score", halves, "CPU s"), flush=True)
    for part in given.parts:
        run = Run(given.folder, halves, given.search_only, given.seeds)
        lines = list(PARTS[part](run))
        seconds = " ".join(f"{x:.1f}" for x in run.seconds)
        for line in lines:
            cells = [cell(line, half, len(halves) == 1) for half in halves]
            print(row(part, line.score, cells, seconds if line is lines[0] else ""), flush=True)


if __name__ == "__main__":
    main()
