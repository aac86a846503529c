import re

from BrainPrepLib.study.worklist import Worklist
from support import head, run, save

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_report_is_whole_worst_first_and_keeps_text_as_text(tmp_path):
    for number, (subject, visit) in enumerate(("1a", "1b", "2a", "2b")):
        save(head(3.0 + number / 9), tmp_path / f"in/sub-{subject}_ses-{visit}.nii")
    (tmp_path / f"in/{MARKUP}.nii").write_bytes(b"junk")
    assert run("run", tmp_path / "in", "-o", tmp_path / "out") == 1
    worklist = Worklist(tmp_path / "out")
    item = worklist.items[-1]
    ledger = worklist.ledger
    for reader, rating in ((MARKUP, "reject"), ("other", "accept")):
        ledger.rate(item.case, reader, rating, ledger.state(item.case).on_disk.identity)
    for remark in (MARKUP, ["lesion faded"]):
        ledger.remark(item.case, item.record, MARKUP, remark)
    assert run("report", tmp_path / "out") == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert MARKUP not in page
    assert page.count("&lt;img src=x onerror=alert(1)&gt;") >= 3
    assert all(word in page.lower() for word in ("kappa", "disputed", "lesion faded"))
    assert re.findall(r'<tr class="(\w+)"', page)[0] == "failed"
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 8  # a summary and a light-box each
    assert "mutual information" in page


def test_a_folder_with_no_results_is_told_so(tmp_path, capsys):
    assert run("report", tmp_path) == 1
    assert "no results" in capsys.readouterr().err
