"""Refuse a table that was read or shaped wrongly, with the cure that fits."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from pymc_cgssm.data.time_columns import FIRST_COLUMNS, is_time_name

_EMPTY, _NUMBER, _DIGITS, _WORD = range(4)
_TOP_ROWS = 200
_GROUPED = r"[-+]?\d{{1,3}}({}\d{{3}})+"
_CURES = {
    r".*[０-９].*": 'Make its full-width digits plain, with `column.str.normalize("NFKC")`.',
    r"[-+]?[1-9]\d{0,2},\d{3}": 'Read the file with `thousands=","` if the comma groups digits, or '
    'with `decimal=","` if it is a decimal comma.',
    _GROUPED.format(",") + r"(\.\d+)?": 'Read the file with `thousands=","`.',
    r"[-+]?\d*,\d+([eE][-+]?\d+)?": 'Read the file with `decimal=","`.',
    _GROUPED.format(r"\.") + r"(,\d+)?": 'Read the file with `thousands=".", decimal=","`.',
    r".*\d[\s'’]\d{3}([.,]\d+)?": "Remove the marks between its digits, with "
    """`table.replace(r"(?<=\\d)[\\s'’](?=\\d{3})", "", regex=True)`.""",
    r".*[−–‐‑－][\d.,].*": "That is a Unicode minus sign or a dash. Make it a plain one, with "
    '`table.replace("[−–‐‑－]", "-", regex=True)`.',
    r"\([\d.,]+\)": "If brackets mean a negative number, use "
    r'`table.replace(r"^\((.*)\)$", r"-\1", regex=True)`.',
    r"[\d.,]+-": r'Put the minus sign first, with `table.replace(r"^(.*)-$", r"-\1", regex=True)`.',
    r"-?[$€£¥]\s?-?[\d.,]+|-?[\d.,]+\s?[%$€£¥]": "Remove the unit, with "
    '`table.replace("[%$€£¥]", "", regex=True)`.',
}


def refuse_text(column: pd.Series, is_text: np.ndarray, place: str) -> NoReturn:
    """Say why the marked values of a column are no numbers."""
    texts = column[is_text].astype(str).str.strip()
    # The cure that fits the most values; of equals, the first.
    fits = {
        cure: [bool(re.fullmatch(x, text)) for text in texts[:_TOP_ROWS]]
        for x, cure in _CURES.items()
    }
    cure = max(fits, key=lambda cure: sum(fits[cure]))
    example = int(np.argmax(fits[cure]))
    if not any(fits[cure]):
        cure = (
            "Drop the column if it is not a series, or if it labels the rows of `data` in their "
            "order, name it with `time_dim`."
            if is_text.sum() == column.count() or texts.nunique() > column.count() / 2
            else "Correct that, or if it marks a missing value, read the file with "
            f"`na_values={texts.unique()[:5].tolist()}`."
        )
    date = str(texts.index[example]).removesuffix(" 00:00:00")
    raise ValueError(
        f"{place} holds the text {texts.iloc[example]!r} at {date} ({len(texts)} such values). "
        + cure
    )


def check_separator(table: pd.DataFrame) -> None:
    """Refuse a file that was not split into its columns."""
    if table.shape[1] > 1 or not len(table):
        return
    header = str(table.columns[0] if table.shape[1] else table.index.name)
    last_row = " ".join(map(str, [table.index[-1], *table.iloc[-1]]))
    for mark in (mark for mark in ";\t|" if mark in header and mark in last_row):
        raise ValueError(
            f"The table has the single column {header!r}. Read the file with `sep={mark!r}`, and "
            '`decimal=","` if its numbers have decimal commas.'
        )


def check_header(table: pd.DataFrame) -> None:
    """Refuse a table whose first rows are a title, the true header or a second one."""
    if all(dtype.kind in "biufM" for dtype in table.dtypes) or len(table) < 3:
        return
    top = table.iloc[:_TOP_ROWS, :FIRST_COLUMNS]
    cells = top.to_numpy(dtype=object)
    has_index = top.index.dtype.kind not in "iu"
    if has_index:
        cells = np.column_stack([top.index.to_frame().to_numpy(dtype=object), cells])
    kinds = np.vectorize(_kind_of_cell)(cells)
    usual = np.array([np.bincount(x, x != _EMPTY).argmax() for x in kinds[len(kinds) // 2 :].T])
    is_number, agrees = usual == _NUMBER, (kinds == usual) & np.isin(usual, (_NUMBER, _DIGITS))
    is_data = ((kinds == usual) | (kinds == _EMPTY)).all(axis=1) & agrees.any(axis=1)
    has_names = (kinds[:, is_number] > _NUMBER).any(axis=1) & ~agrees.any(axis=1)
    above = np.flatnonzero(has_names[: is_data.argmax()])
    if not len(above):
        return
    row = max(above, key=lambda i: (any(map(is_time_name, cells[i])), (kinds[i] != _EMPTY).sum()))
    names = [str(cell) for cell in cells[row][kinds[row] != _EMPTY][:5]]
    own = [*table.columns, *table.index.names[:has_index]]
    is_title = any(x is None or str(x).startswith("Unnamed: ") for x in own)
    if (
        row == 0
        and not any(map(is_time_name, cells[0]))
        and (any(map(is_time_name, own)) or not is_title)
    ):
        raise ValueError(
            f"The table's first row, {names}, seems to be a second header, such as units. Read the "
            f"file with `skiprows={list(range(1, above[-1] + 2))}`."
        )
    raise ValueError(
        f"The columns' names, {names}, seem to stand in row {row}, below a title. Read the file "
        f"with `header={row + 1}`, or with `skiprows` set to the number of lines above the names."
    )


def _kind_of_cell(cell: object) -> int:
    if pd.isna(cell) is True or not (text := str(cell).strip()):
        return _EMPTY
    if re.fullmatch(r"[-+−]?[\d.,]+([eE][-+]?\d+)?", text):
        return _NUMBER
    return _DIGITS if len(re.findall(r"\d", text)) > 3 else _WORD


def check_wide(table: pd.DataFrame, dates: np.ndarray) -> None:
    """Refuse a long table, whose rows of one date (given by its index) are different series."""
    per_date = np.bincount(dates)
    if per_date.max() == 1 or table.shape[1] < 2:
        return
    table = table.iloc[:, :FIRST_COLUMNS]
    codes = np.array([pd.factorize(column)[0] for _, column in table.items()])
    counts = codes.max(axis=1) + 1
    is_text = np.array([pd.api.types.is_string_dtype(x) or x == "category" for x in table.dtypes])
    most = np.where(is_text, len(table) / 2, min(4 * int(per_date.max()), len(table) / 2))
    candidates = np.flatnonzero((counts > 1) & (counts <= most)).tolist()

    def distinct(columns: list[int]) -> int:
        return np.unique(np.vstack([dates, codes[columns]]), axis=1).shape[1]

    # Ids are few, and tell the rows of a date apart. The coarsest columns are tried first.
    ids: list[int] = []
    for candidate in sorted(candidates, key=lambda i: (not is_text[i], counts[i]))[:10]:
        if distinct([*ids, candidate]) > distinct(ids) and len(ids) < min(3, len(codes) - 1):
            ids.append(candidate)
    if not ids or distinct(ids) < 0.9 * distinct(list(range(len(codes)))):
        return
    in_blocks = np.count_nonzero(np.diff(codes[ids[0]])) < counts[ids[0]]
    if in_blocks or distinct(ids) >= 1.2 * len(per_date):
        names = table.columns[ids].tolist()
        raise ValueError(
            f"Column {names[0]!r} seems to name the series, such as "
            f"{table.iloc[:1, ids[0]].tolist()[0]!r}, and the dates repeat. Give each series its "
            f"own column, as with `table.pivot(index={table.index.name!r}, "
            f"columns={names if names[1:] else names[0]!r}, values=...)`. If it does not, drop it, "
            "or average each date's rows yourself."
        )
