"""Read a CSV file as people and spreadsheets save it. What is ambiguous is refused, not guessed."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_cgssm.data.time_columns import is_time_name

SEPARATORS = "\t;|,"
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "\\n", "-", "--", "–", "—", "."}
_BYTE_ORDER = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = (
    r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{}]\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
)
_GROUPS = {".": r",\s'’", ",": r".\s'’"}
"""For each decimal mark, the marks that may then group digits."""
NUMBERS = {mark: re.compile(_NUMBER.format(x, mark=re.escape(mark))) for mark, x in _GROUPS.items()}
_TIME = re.compile(r"(?i)\W?(?:[a-z]{1,9}\W{0,2}){0,2}\d[\d\W]*(?:[a-z]{1,9}[\d\W]*){0,3}")
"""A date, loosely."""
_LOOKED_AT = 200


def read_csv(
    path: Path, decimal: str | None = None, date_format: str | None = None, time: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and notes on the lines left out. The messages name the command's flags."""
    separator, cells = _split(_decode(path.read_bytes()), path)
    cells, notes = _body(cells, path)
    cells = cells.where(~cells.map(str.lower).isin(MISSING))
    plain = cells.map(lambda x: re.sub("^[−–‐‑]", "-", x), na_action="ignore")
    shares = plain.map(_is_number, na_action="ignore").astype(float).mean().fillna(1)
    numeric = list(shares.index[shares > 0.5])
    if date_format:
        name = time if time in cells else next(filter(is_time_name, cells), cells.columns[0])
        cells[name], numeric = _dates(cells[name], date_format), [x for x in numeric if x != name]
    decimal = decimal or _decimal_mark(plain[numeric], separator)
    columns = {x: _numbers(plain[x], decimal) if x in numeric else cells[x] for x in cells}
    return pd.DataFrame(columns).reset_index(drop=True), notes


def _decode(raw: bytes) -> str:
    marked = next((name for mark, name in _BYTE_ORDER.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(marked or "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text or raw.startswith(b"PK\3\4"):
        raise ValueError("This is no text file in a known encoding. Save it as CSV in UTF-8.")
    return text.rstrip("\x1a")


def _split(text: str, path: Path) -> tuple[str, pd.DataFrame]:
    """The separator, and the filled rows and columns as text, by the number of their line."""
    lines = io.StringIO(text, newline=None).readlines()
    last = [line for line in lines if line.strip()][-_LOOKED_AT:]

    def splits(mark: str) -> bool:
        return 2 * sum(mark in re.sub(r'"[^"]*"', "", line) for line in last) > len(last)

    separator = next(filter(splits, SEPARATORS), None)
    if separator is None and splits(" ") and not any(map(_is_number, map(str.strip, last))):
        separator, lines = " ", [line.strip() + "\n" for line in lines]
    if separator == "," and "," not in last[0] and all(map(_is_number, map(str.strip, last[1:]))):
        separator = None  # one column, with decimal commas
    reader = csv.reader(lines, delimiter=separator or "\t", skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in row]
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} of {path} cannot be read: {error}.") from error
    width = max(map(len, rows.values()), default=0)
    cells = pd.DataFrame(
        [x + [""] * (width - len(x)) for x in rows.values()], list(rows), dtype=object
    )
    is_filled = cells != ""
    # In a single column, an empty line is a missing value.
    return separator or "", cells.loc[is_filled.any(axis=1) | (not separator), is_filled.any()]


def _body(cells: pd.DataFrame, path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The rows of data under their names, without titles, units and footnotes."""
    filled, is_like = (cells != "").sum(axis=1), _like_data(cells, path)
    is_data = is_like & (filled >= min(2, filled.max()))
    first, last = is_data.idxmax(), is_like[::-1].idxmax()
    above, below = cells.loc[: first - 1], cells.loc[last + 1 :]
    if not filled[above.index].any():
        raise ValueError(f"{path} has no names for its columns. Add them above line {first}.")
    rank = filled[above.index] + above.map(is_time_name).any(axis=1) / 2
    header = cells.loc[rank.idxmax()]
    # Below the names, a row with a number is data, even if its date is wrong.
    has_numbers = cells.loc[header.name + 1 : first].map(_is_number).any(axis=1)
    first = min(first, has_numbers.idxmax()) if has_numbers.any() else first
    above, body = above.loc[: first - 1], cells.loc[first:last]
    left_out = [
        *above.index.drop(header.name),
        *body.index[(body == header).all(axis=1)],
        *below.index,
    ]
    body = body.drop(index=left_out, errors="ignore")
    for column in body.columns[1:][(header == "")[1:]]:
        if (is_filled := body[column] != "").any():
            raise ValueError(
                f"Line {is_filled.idxmax()} of {path} has {body[column][is_filled].iloc[0]!r} in a "
                f"column that has no name in line {header.name}. Name the column, or check the "
                "line's separators and quotes."
            )
    body = body.loc[:, (header != "") | (body != "").any()]
    names = header[body.columns].replace("", "Unnamed: 0")
    if names.duplicated().any():
        raise ValueError(f"{path} has several columns named {names[names.duplicated()].iloc[0]!r}.")
    notes = [
        f"Left out line {i}: {' '.join(cells.loc[i]).strip()[:60]!r}" for i in left_out if filled[i]
    ]
    return body.set_axis(names.tolist(), axis=1), notes


def _like_data(cells: pd.DataFrame, path: Path) -> pd.Series:
    """The rows that look like the middle ones in the first column of dates or numbers."""
    middle = slice(len(cells) // 4 + 1, len(cells) - len(cells) // 4)
    for _, column in cells.items():
        shapes = column.map(_shape)
        usual = shapes.iloc[middle][~column.iloc[middle].str.lower().isin(MISSING)]
        if len(usual) and (shape := usual.mode()[0]) and (usual == shape).mean() > 0.8:
            lacks = column.index[column.str.lower().isin(MISSING)]
            has_numbers = cells.loc[lacks].map(_is_number).any(axis=1)
            is_gap = has_numbers.reindex(cells.index, fill_value=False) & (shapes == shape).cummax()
            return (shapes == shape) | is_gap
    raise ValueError(f"{path} has no column of dates or numbers.")


def _shape(cell: str) -> str:
    if _is_number(cell.lstrip("−–")):
        return "number"
    if not _TIME.fullmatch(cell):
        return ""
    return "date" if cell[0].isdigit() else "named date"


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())


def _decimal_mark(cells: pd.DataFrame, separator: str) -> str:
    """That which more of the numbers allow."""
    marked = [x for x in cells.to_numpy().ravel() if isinstance(x, str) and re.search("[.,]", x)]
    point, comma = (sum(bool(NUMBERS[mark].fullmatch(x)) for x in marked) for mark in ".,")
    doubtful = [x for x in marked if "," in x or separator == ";"]
    if point == comma and doubtful:
        raise ValueError(
            f"The mark in numbers such as {doubtful[0]!r} could be a decimal one, or group the "
            "thousands. Give the decimal mark with --decimal . or --decimal ,"
        )
    return "," if comma > point else "."


def _numbers(column: pd.Series, decimal: str) -> pd.Series:
    given = column.dropna().astype(str)
    for line, cell in given.items():
        if not NUMBERS[decimal].fullmatch(cell):
            raise ValueError(
                f"Line {line} has {cell!r} in the column {column.name!r}, which is no number with "
                f"the decimal mark {decimal!r}. Correct it, or empty the cell if it is missing."
            )
    text = given.map(lambda x: re.sub(f"[{_GROUPS[decimal]}]", "", x).replace(decimal, "."))
    values = text.map(float).astype(float).reindex(column.index)
    is_whole = values.notna().all() and (values % 1 == 0).all() and values.abs().max() < 2**53
    return values.astype(np.int64) if is_whole else values


def _dates(column: pd.Series, date_format: str) -> pd.Series:
    dates = pd.to_datetime(column, format=date_format, errors="coerce")
    if dates.hasnans:
        line = dates.isna().idxmax()
        raise ValueError(
            f"Line {line} has {column[line]!r} in the column {column.name!r}, which is no date of "
            f"the form {date_format}."
        )
    return dates
