import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from BrainPrepLib.study.report import study_report
from BrainPrepLib.study.review.worklist import Worklist
from support import head, record, run, save
from trivial import TRIVIAL, small_template

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_report_is_whole_worst_first_and_keeps_text_as_text(tmp_path, trivial_method):
    for number, (subject, visit) in enumerate(("1a", "1b", "2a", "2b")):
        save(head(3.0 + number / 9), tmp_path / f"in/sub-{subject}_ses-{visit}.nii")
    (tmp_path / f"in/{MARKUP}.nii").write_bytes(b"junk")
    template = save(small_template(), tmp_path / "template.nii")
    assert run("run", tmp_path / "in", "-o", tmp_path / "out", *TRIVIAL, "--template", template) == 1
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
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 10  # two for each case, and one for each subject
    assert "mutual information" in page


def test_a_folder_with_no_results_is_told_so(tmp_path, capsys):
    assert run("report", tmp_path) == 1
    assert "no results" in capsys.readouterr().err


PROBE = """<script>addEventListener("load", () => {
  const page = document.documentElement, rows = () => document.querySelector("#cases").tBodies[0].rows;
  const link = document.querySelector("#cohort p a"), found = { over: page.scrollWidth - page.clientWidth };
  const heads = [...document.querySelectorAll("#cases th")];
  found.widths = Object.fromEntries(heads.map(th => [th.className, th.offsetWidth]));
  found.edge = Math.max(...[...document.images].map(image => image.getBoundingClientRect().right));
  link.click();
  found.linked = [link.textContent, document.querySelector(":target").cells[0].textContent];
  document.querySelector("th.brain_ml button").click();
  Object.assign(found, { rows: rows().length, smallest: rows()[0].cells[0].textContent });
  found.plots = document.querySelectorAll("svg").length;
  document.body.textContent = "FOUND" + JSON.stringify(found) + "FOUND";
});</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_thousand_cases_fit_the_page_and_outliers_are_links_in_a_browser(tmp_path, monkeypatch):
    out = tmp_path / "out"
    assert run("run", save(head(6.0), tmp_path / "scan.nii"), "-o", out, "--voxel-size", 6) == 0
    stored = record(out / "scan")
    for number, ml in enumerate([700, *np.linspace(1400, 1600, 998)]):
        folder = shutil.copytree(out / "scan", out / f"a_rather_long_name_for_case_{number}", copy_function=os.link)
        (folder / "result.json").unlink()
        changed = {
            "measures": stored["measures"] | {"brain_ml": ml},
            "edited": number == 5,
            "flags": ["Something is wrong. " * 9],
        }
        (folder / "result.json").write_text(json.dumps(stored | changed))
    monkeypatch.setattr(study_report, "_MOST_LIGHT_BOXES", 10)
    assert run("report", out) == 0
    page = (out / "report.html").read_text("utf-8")
    (out / "probed.html").write_text(page.replace("</body>", f"{PROBE}</body>"), "utf-8")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    options = [
        "--headless",
        "--no-first-run",
        *(f"--disable-{each}" for each in quiet),
        f"--user-data-dir={tmp_path / 'browser'}",
    ]
    options += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *options, "--window-size=1400,900", "--dump-dom", (out / "probed.html").as_uri()]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.decode().split("FOUND")[1])
    assert found["over"] == 0
    assert found["edge"] <= 1400
    assert found["rows"] == 1000
    assert found["plots"] == 5
    assert found["widths"]["flags"] > 250
    assert "comment" not in found["widths"]
    assert "1 with an edited mask" in page
    assert [*found["linked"], found["smallest"]] == ["a_rather_long_name_for_case_0"] * 3
