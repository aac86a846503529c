import pytest

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.study.inputs.cases import find_cases
from support import rows


@pytest.mark.parametrize(
    ("name", "encoding", "text"),
    [
        ("Müller", "utf-8", "file,lambda\nscans/{}.nii,0.5\n"),
        ("Müller", "utf-8-sig", "FILE , Lambda\r\n\r\n,\r\n scans/{}.nii , 0.5\r\n"),
        ("脑", "utf-16", "File\tλ\nscans/{}.nii\t0.5"),
        ("脑", "utf-16-be", "file,lambda\nscans/{}.nii,0.5"),
        ("Müller", "cp1252", "sep=;\nfile;lambda\nscans\\{}.nii;0,5\n"),
        ("мозг", "cp1251", "Исследование, 2026\n\nfile;lambda\nscans/{}.nii;0,5\n"),
        ("a, b", "utf-8", 'note,path,lambda\rx,"D:\\old\\study\\scans\\{}.nii","0,5"\r'),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, name, encoding, text):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans" / f"{name}.nii").touch()
    (tmp_path / "cases.csv").write_bytes(text.format(name).encode(encoding))
    assert [(case.path, case.lam) for case in find_cases([tmp_path / "cases.csv"])] == [
        (tmp_path / "scans" / f"{name}.nii", 0.5)
    ]


def test_a_last_row_of_totals_is_no_case_unless_a_scan_has_that_name(tmp_path):
    (tmp_path / "cases.csv").write_text("file,visits\na.nii,2\nTotal,2\n")
    assert [case.name for case in find_cases([tmp_path / "cases.csv"])] == ["a"]
    (tmp_path / "Total").mkdir()
    assert [case.name for case in find_cases([tmp_path / "cases.csv"])] == ["a", "Total"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "column named 'file'"),
        ("file\n", "no rows"),
        ("file,lambda\na.nii,0,5", "line 2: it has more cells"),
        ("file,lambda\na.nii,high", "line 2: lambda is 'high'"),
        ("file,lambda\na.nii,99", "0.001 to 10"),
        ("file,reference\n,mask.nii", "'file' cell is empty"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, cause):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        find_cases([tmp_path / "cases.csv"])


def test_text_that_starts_like_a_formula_stays_text(tmp_path):
    write_table(tmp_path / "t.csv", ["a"], [{"a": value} for value in ("=1+1", " @x", "-y", "plain", -1.5)])
    assert [row["a"] for row in rows(tmp_path / "t.csv")] == ["'=1+1", "' @x", "'-y", "plain", "-1.5"]
