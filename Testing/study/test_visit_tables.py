"""The table with a row for each visit, the table of confirmed lesions, and each patient's course in the report."""

import html
import re
import shutil
from dataclasses import replace

import pytest

from BrainPrepLib.study.changes.readings import lesion_row
from BrainPrepLib.study.changes.tables import visit_rows
from BrainPrepLib.study.report import attention, courses, methods_text
from BrainPrepLib.study.review.database import FINDING, Reviews
from BrainPrepLib.study.review.worklist import summarise
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.earlier import Against
from follow_up import copy_of_study, decisions, place
from support import rate, rows, run
from trivial import erase_in_another_program

COUNTS = ("reading", "new_count", "larger_count", "smaller_count")


@pytest.fixture
def out(trivial_method, tmp_path_factory, tmp_path):
    return copy_of_study(tmp_path_factory, tmp_path)


def cells(out, visit, *columns):
    summarise(out)
    (row,) = (row for row in rows(out / "summary_visits.csv") if row["visit"] == visit)
    return tuple(row[column] for column in columns)


def said_by(section, out):
    items = summarise(out)
    visits = visit_rows(out, items)
    return html.unescape("".join(section.section(visits) if section is courses else section.section(items, visits)))


def confirm(out, name, reader="reader", kind=None, against=Against.PREVIOUS):
    own = decisions(out, name, reader, against)
    return [own.confirm(each, kind) for each in own.comparison.candidates][-1]


def test_counts_are_blank_until_a_visit_is_read_and_again_when_its_comparison_is_out_of_date(out):
    assert cells(out, "visit1", *COUNTS) == ("first visit", "", "", "")
    assert cells(out, "visit3", *COUNTS, "new_mm3") == ("not read", "", "", "", "")
    own = decisions(out, "visit3_FLAIR")
    own.dismiss(own.comparison.candidates[0])
    assert cells(out, "visit3", *COUNTS, "new_mm3") == ("read", "0", "0", "0", "0")
    assert rows(out / "summary_findings.csv") == []
    erase_in_another_program(out / "visit2_FLAIR/mask.nii.gz", [0, 0, 0], 8)
    assert cells(out, "visit3", *COUNTS, "set_aside") == ("out of date", "", "", "", "reader")
    (out / "visit3_FLAIR/change.json").unlink()
    assert cells(out, "visit3", *COUNTS, "set_aside") == ("not compared", "", "", "", "reader")


def test_work_on_a_comparison_that_came_and_went_is_named_until_its_reader_reads_again(out):
    (lesion,) = confirm(out, "visit3_FLAIR", "anna").confirmed
    row = lesion_row(replace(lesion, kind="larger"), decisions(out, "visit3_FLAIR").comparison.record)
    with Reviews(out).open(write=True) as transaction:
        for reader in ("anna", "bert"):
            transaction.add("visit3_FLAIR", FINDING, row, reader, "the comparison at another lambda")
    columns = ("reading", "new_count", "set_aside", "set_aside_since_baseline")
    assert cells(out, "visit3", *columns) == ("read", "1", "anna; bert", "")
    confirm(out, "visit3_FLAIR", "anna")
    confirm(out, "visit3_FLAIR", "carl", against=Against.BASELINE)
    assert cells(out, "visit3", *columns) == ("read", "1", "bert", "")
    rate(out, "visit3_FLAIR")
    for section in (attention, courses):
        assert "Decisions by bert on visit3_FLAIR have been set aside" in said_by(section, out)


def test_a_rejected_series_is_named_with_both_its_comparisons_and_changes_neither(out):
    confirm(out, "visit3_FLAIR")
    before, note = (out / "visit3_FLAIR/change.json").read_text(), "uses visit2_FLAIR, which was rejected by"
    rate(out, "visit2_FLAIR", "reject")
    assert note in cells(out, "visit2", "comparison_notes")[0]
    notes, since_baseline = cells(out, "visit3", "comparison_notes", "comparison_notes_since_baseline")
    assert (note in notes, since_baseline) == (True, "")
    assert note in rows(out / "summary_findings.csv")[0]["comparison_notes"]
    assert [section for section in (attention, courses) if note not in said_by(section, out)] == []
    assert (out / "visit3_FLAIR/change.json").read_text() == before


def test_with_two_visits_the_baseline_gets_no_columns(out):
    shutil.rmtree(out / "visit3_FLAIR")
    visit_index.write_entries(out, visit_index.read_entries(out)[:2])
    confirm(out, "visit2_FLAIR", against=Against.BASELINE)
    assert cells(out, "visit2", "new_count") == ("1",)
    assert [name for name in rows(out / "summary_visits.csv")[0] if "baseline" in name] == []


def test_an_empty_list_counts_as_0_only_once_a_reader_says_so(out):
    own = decisions(out, "visit3_FLAIR")
    replace(own.comparison.record, candidates=()).write(own.comparison.path("change.json"))
    assert cells(out, "visit3", *COUNTS) == ("not read", "", "", "")
    own.mark_read()
    assert cells(out, "visit3", *COUNTS) == ("read", "0", "0", "0")


def test_a_lesion_on_two_series_counts_once_and_another_on_one_of_them_counts_too(out):
    (on_flair,), _ = confirm(out, "visit2_FLAIR").confirmed, confirm(out, "visit2_T2", kind="larger")
    assert cells(out, "visit2", *COUNTS, "new_mm3") == ("read", "1", "0", "0", str(on_flair.volume_mm3))
    (row,) = rows(out / "summary_findings.csv")
    assert (row["case"], row["also_on"], row["against"]) == ("visit2_FLAIR", "visit2_T2 (larger)", "both")
    on_t2 = decisions(out, "visit2_T2")
    on_t2.add(on_t2.comparison.images(), place([16, 8, 19], "visit2", "T2"))
    assert cells(out, "visit2", "new_count", "series_read") == ("2", "visit2_FLAIR; visit2_T2")
    assert "33.5 mm³ that were not measured" in cells(out, "visit2", "reading_notes")[0]
    assert "33.5 mm³ that were not measured" in said_by(courses, out)
    erase_in_another_program(out / "visit1_T2/mask.nii.gz", [0, 0, 15], 8)
    assert cells(out, "visit2", "reading", "new_count") == ("partly read", "")


def test_the_baseline_has_columns_of_its_own_and_a_half_read_list_is_not_counted(out):
    confirm(out, "visit3_FLAIR")
    own, columns = decisions(out, "visit3_FLAIR", against=Against.BASELINE), ("new_count", "new_count_since_baseline")
    own.confirm(own.comparison.candidates[0])
    assert cells(out, "visit3", *columns, "reading_since_baseline") == ("1", "", "partly read")
    assert "Against the first visit: The reading of visit3_FLAIR by reader is not finished" in said_by(attention, out)
    own.confirm(own.comparison.candidates[1])
    assert cells(out, "visit3", *columns, "compared_with", "compared_with_since_baseline") == (
        "1",
        "2",
        "visit2",
        "visit1",
    )
    assert [row["against"] for row in rows(out / "summary_findings.csv")] == ["previous", "baseline", "baseline"]


def test_readers_are_not_summed_and_every_column_is_explained(out):
    for reader in ("ours", "=theirs"):
        confirm(out, "visit3_FLAIR", reader)
    assert cells(out, "visit3", *COUNTS, "readers") == ("read", "1", "0", "0", "'=theirs; ours")
    confirm(out, "visit3_FLAIR", "=theirs", "larger")
    own_columns = ("new_count by ours", "new_count by =theirs")
    assert cells(out, "visit3", *COUNTS, *own_columns) == ("disputed", "", "", "0", "1", "0")
    for section in (attention, courses):
        said = said_by(section, out)
        assert re.search("=theirs confirmed 1 larger lesion .*; ours confirmed 1 new lesion", said), said
    methods = said_by(methods_text, out)
    phrases = ("compared 3 series with the most recent", "2 readers read 1 of 2 compared", "differed for 1 visit")
    assert [phrase for phrase in phrases if phrase not in methods] == [], methods
    explained = [(row["table"], row["column"]) for row in rows(out / "summary_columns.csv") if row["meaning"]]
    tables = ("summary_visits.csv", "summary_findings.csv")
    assert explained == [(table, column) for table in tables for column in rows(out / table)[0]]


def test_a_visit_has_its_days_rating_protocol_and_volumes_and_the_report_draws_them(out):
    entries = visit_index.read_entries(out)
    for entry, days in zip(entries, (0, 182, 371), strict=True):
        entry.days, entry.patient = days, "<anna>"
        record = read_record(out / entry.anchor)
        replace(record, measures=record.measures | {"ventricles_ml": 20 + days / 20}).write(out / entry.anchor)
    entries[2].details["visit3_FLAIR"].protocol["slice_mm"] = 5
    visit_index.write_entries(out, entries)
    rate(out, "visit3_FLAIR")
    confirm(out, "visit3_FLAIR", against=Against.BASELINE)
    assert cells(out, "visit2", "days", "series", "rating", "ventricles_ml") == ("182", "FLAIR; T2", "", "29.1")
    rating, protocol = cells(out, "visit3", "rating", "protocol")
    assert rating == "accept" and "slices of 5 mm" in protocol
    assert run("report", out) == 0
    course = (out / "report.html").read_text("utf-8").partition('<h2 id="courses">')[2].partition("<h2")[0]
    assert re.findall("<title>(.*?)</title>", course) == ["2 new", "0 larger", "0 smaller"]
    assert all(words in course for words in ("&lt;anna&gt;", "not read", "day 371", "29.1", "An empty list does not"))
