"""CSV files as people and spreadsheets save them, and as spreadsheets open them safely."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import reading

_FILE_COLUMNS = ("file", "path", "image", "input", "scan", "filename", "file name", "file path")
# Western first: it is the commonest, and wins when no code page makes more of the files exist.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850")
_ABSENT = ("", "na", "n/a", "#n/a", "null", "-")
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Row:
    """A row that names a file. Column names are in lower case."""

    table: Path
    line: int
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        value = self.cells.get(column, "")
        return "" if value.lower() in _ABSENT else value

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.table}, line {self.line}: {problem}")

    def number(self, column: str) -> float | None:
        """A small number, so a comma is a decimal mark, never a thousands separator."""
        text = self.text(column)
        try:
            return float(text.replace(",", ".")) if text else None
        except ValueError:
            raise self.error(f"{column} is {text!r}; write a number such as 0.1") from None

    def path(self, column: str) -> Path | None:
        return _locate(self.text(column), self.table.parent) if self.text(column) else None

    @property
    def file(self) -> Path:
        return _locate(self.cells["file"], self.table.parent)


def _locate(text: str, folder: Path) -> Path:
    """A path relative to the table. A Windows path from another machine is looked for by its tail."""
    plain = folder / os.path.expanduser(text)
    if plain.exists():
        return plain
    windows = PureWindowsPath(text)
    # Never the bare name of a file in a folder: every subject has a T1.nii.
    tails = [windows.parts[n:] for n in range(1, len(windows.parts) - 1)] if windows.drive else []
    if windows.drive and windows.parent.name.lower() == folder.resolve().name.lower():
        tails.append((windows.name,))
    spellings = [text.replace("\\", "/"), *("/".join(tail) for tail in tails)]
    candidates = [folder / unicodedata.normalize(form, s) for s in spellings for form in ("NFC", "NFD")]
    return next((path for path in candidates if path.exists()), Path(text) if windows.drive else candidates[0])


def read_table(path: Path) -> list[Row]:
    """The rows below the header, which is the first row with a `file` column."""
    with reading(path):
        content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook; save it as CSV")
    texts = _decodings(content)
    if len(texts) == 1:
        return _parse(path, texts[0])
    # Nothing marks a legacy code page, but only the right one names files that exist.
    readings = [_parse(path, text) for text in texts]
    return max(readings, key=lambda rows: sum(row.file.exists() for row in rows if not row.cells["file"].isascii()))


def _decodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return [content.decode("utf-32", "replace")]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return [content.decode("utf-16", "replace")]
    if b"\0" in content[:40]:
        little = content[1:400:2].count(0) > content[:400:2].count(0)
        return [content.decode("utf-16-le" if little else "utf-16-be", "replace")]
    try:
        return [content.decode("utf-8")]
    except UnicodeDecodeError:
        return [content.decode(page, "replace") for page in _CODE_PAGES]


def _clean(cell: str) -> str:
    cell = re.sub("[\ufeff\u200b\x1a\0]", "", cell).strip()
    if len(cell) > 1 and cell.endswith('"') and cell.startswith(('"', '="')):  # "Copy as path"; Excel's ="text"
        cell = cell.lstrip("=")[1:-1]
    return cell[1:] if re.match(r"'[=+\-@]", cell) else cell


def _parse(path: Path, text: str) -> list[Row]:
    text = text.lstrip("\ufeff")
    readings = [_split(path, text, delimiter) for delimiter in ",;\t|"]
    found = [reading for reading in readings if reading is not None]
    if not found:
        raise InputError(f"{path}: no header row has a column named 'file'; add one above the paths")
    header, lines = max(found, key=lambda reading: len(reading[0]))
    repeated = {name for name in header if name and header.count(name) > 1}
    if repeated:
        raise InputError(f"{path}: the column {min(repeated)!r} is there twice; rename one")
    rows = []
    for line, cells in lines:
        row = Row(path, line, dict(zip(header, cells, strict=False)))
        if any(cells[len(header) :]):
            raise row.error("it has more cells than the header; put quotes around cells that hold the separator")
        if "\n" in row.cells.get("file", ""):
            raise row.error("a quotation mark is not closed; close it")
        if (
            any(cells)
            and _as_header(cells) != header
            and not (cells[0].startswith(("# ", "```")) and not any(cells[1:]))
        ):
            if not row.cells.get("file"):
                raise row.error("the 'file' cell is empty; fill it, or delete the row")
            rows.append(row)
    if rows and rows[-1].cells["file"].lower().rstrip(":") in _TOTALS and not rows[-1].file.exists():
        rows.pop()
    return rows


def _as_header(cells: Sequence[str]) -> list[str]:
    names = [" ".join(cell.lower().replace("_", " ").split()) for cell in cells]
    column = next((name for name in _FILE_COLUMNS if name in names), None)
    return ["file" if name == column else "lambda" if name == "λ" else name for name in names]


def _split(path: Path, text: str, delimiter: str) -> tuple[list[str], list[tuple[int, list[str]]]] | None:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not readable as CSV; save it again as CSV") from error
    for index, (_, cells) in enumerate(lines[:50]):
        if "file" in _as_header(cells):
            return _as_header(cells), lines[index + 1 :]
    return None


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write all or nothing, in UTF-8 that Excel recognises. Text that starts like a formula stays text."""

    def safe(value: object) -> object:
        return "'" + value if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@＝＋－＠]", value) else value

    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([safe(row.get(column)) for column in columns] for row in rows)
