"""The files that the command writes."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import xarray as xr

from pymc_cgssm.data.geotiff import to_geotiff

FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace files unasked, or folders at all, before any work is done."""
    for path in paths:
        if path.is_dir() or (path.exists() and not overwrite):
            cure = "" if path.is_dir() else ", or pass --overwrite"
            raise ValueError(f"{path} exists; choose another place{cure}")


def write_table(table: pd.DataFrame, path: Path, append: bool = False) -> None:
    """As CSV, in which no name can pass for a spreadsheet's formula."""
    table = pd.DataFrame(table).rename(columns=_as_text)
    for key in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[key] = table[key].map(_as_text)
    is_new = not (append and path.exists())
    if not is_new:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.readline().strip() != (header := table[:0].to_csv(index=False).strip()):
                raise ValueError(f"{path} exists, and its columns are not {header}; choose another")
    text = table.to_csv(index=False, header=is_new, float_format="%.10g")
    # Excel reads UTF-8 only after a byte order mark.
    encoding = "utf-8-sig" if is_new and not text.isascii() else "utf-8"
    with path.open("w" if is_new else "a", encoding=encoding, newline="") as file:
        file.write(text)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def write_map(result: xr.Dataset, path: Path) -> Path:
    """As a GeoTIFF, or as NetCDF beside that path if it cannot be one."""
    if find_spec("rioxarray") is None:
        print('The map is NetCDF. For a GeoTIFF: pip install "pymc-cgssm[gis]"')
    else:
        try:
            to_geotiff(result, path, overwrite=True)
        except ValueError as error:
            print(f"The map is NetCDF. {str(error).split('. ')[0]}.")
        else:
            return path
    result.to_netcdf(path := path.with_suffix(".nc"))
    return path


def show(table: pd.DataFrame, most: int = 30) -> str:
    return table.to_string(index=False, float_format="{:.3g}".format, max_rows=most)
