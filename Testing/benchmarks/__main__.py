"""Runs the parts that are named, or all, and rewrites their tables in docs/benchmarks.md."""

import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.common import ROOT, Bench

PARTS = (
    "human",
    "clinical",
    "classical",
    "robustness",
    "errors",
    "kstrip",
    "mouse",
    "field",
    "patients",
    "tumours",
    "tissues",
    "visits",
    "grouping",
    "visit_review",
    "change",
    "defacing",
    "dicom_export",
    "gestures",
    "learning",
    "deformable",
    "sessions",
    "speed",
    "speed_targets",
    "gpu",
    "panel",
    "waiting",
    "cohort",
)

os.environ["QT_QPA_PLATFORM"] = "offscreen"
parser = argparse.ArgumentParser("benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parser.add_argument("--data", type=Path, required=True, help="the folder with manifest.csv")
parser.add_argument("--split", choices=("test", "val"), default="test", help="val is for tuning, and is only printed")
arguments = parser.parse_args()
page = ROOT / "docs/benchmarks.md"


def run(part):
    bench = Bench(arguments.data.resolve(), arguments.split)
    for name, rows in importlib.import_module(f"benchmarks.{part}").tables(bench):
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
        table = "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
        print(f"\n{name}\n{table}", flush=True)
        if arguments.split == "test":
            marked = re.compile(f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)")
            before, after = marked.split(page.read_text(encoding="utf-8"), maxsplit=1)
            page.write_text(f"{before}{table}\n{after}", encoding="utf-8")


if len(arguments.parts) == 1:
    run(arguments.parts[0])
else:  # each in a process of its own, or one part's memory would be counted in the next
    command = [sys.executable, "-m", "benchmarks", "--data", arguments.data, "--split", arguments.split]
    for part in arguments.parts or PARTS:
        subprocess.run([*command, part], check=True)
