"""What the report says in words. The results are those of earlier releases, some with their records changed."""

import html
import re
from dataclasses import replace
from pathlib import Path

import pytest

from BrainPrepLib import __version__, resources
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.study.inputs.digests import content_digest
from BrainPrepLib.study.report import attention, cohort, methods_text
from BrainPrepLib.study.report.registration_qc import contrast_of
from BrainPrepLib.study.review.database import Rating, Review
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits.visit_index import SeriesEntry, VisitEntry
from support import released, run

MARKUP = "<b onclick=x>"
FLAGGED = {"flags": [Flag(Code.MASK_WRONG, "The mask is wrong.")], "status": "check"}
AS_T1, AS_T2 = ({"grey_over_white": g, "fluid_over_white": f, "scalp": 1} for g, f in ((0.7, 0.3), (1.3, 2.2)))


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return {name: released(tmp_path_factory.mktemp("old"), name) / "study/brainprep" for name in ("0.2", "0.4", "0.6")}


@pytest.fixture(scope="module")
def case(studies):
    """Makes a case of its own, with no flag, out of a stored one."""
    stored = Worklist(studies["0.6"]).by_name["visit2_T1"]

    def make(name, rating="", **changes):
        record = replace(stored.record, **({"flags": [], "status": "ok", "link": None} | changes))
        review = Review({"reader": Rating(rating, "reader", "", "", 1)} if rating else {})
        return Item(replace(stored.case, name=name, path=Path(f"{name}.nii")), record, review)

    return make


def in_visit(item, guess="", **details):
    entry = VisitEntry("anna", "first", details={item.case.name: SeriesEntry(**details)}, guesses={"order": guess})
    return replace(item, visit_entry=entry)


def part(page, name, tag):
    return re.search(f'<{tag} id="{name}".*?</{tag}>', page, re.DOTALL)[0]


def linked(text):
    return [html.unescape(name) for name in re.findall(r'<a href="#case\d+">(.*?)</a>', text)]


def test_the_report_leads_with_what_needs_a_look_and_ends_with_the_variance_analysis(studies):
    assert run("report", studies["0.6"]) == 0
    page = (studies["0.6"] / "report.html").read_text("utf-8")
    titles = re.findall("<h2[^>]*>(.*?)</h2>", page)
    assert (titles[0], titles[-1]) == ("Cases that need a look", "Variance analysis")
    assert linked(part(page, "needs-a-look", "table")) == ["visit2_T1"]
    assert f"BrainPrep {__version__} wrote this report" in page
    assert {target for target in re.findall('href="(.*?)"', page) if f'id="{target[1:]}"' not in page} == set()
    for row, name in re.findall(r'<a href="#(case\d+)">(.*?)</a>', page):
        assert f"<td>{name}</td>" in re.search(f'id="{row}">.*?</tr>', page, re.DOTALL)[0]


def test_only_open_problems_need_a_look_and_each_guess_is_named_once(case):
    guess = f"The order of {MARKUP} is a guess."
    items = [
        replace(case("failed"), record=None, error=f"{MARKUP} is damaged."),
        case(MARKUP, **FLAGGED),
        case("seen", "accept", **FLAGGED),
        replace(case("stale", "accept"), out_of_date=True),
        case("to_edit", "needs editing"),
        replace(case("waiting"), record=None),
        in_visit(case("clean"), guess),
        in_visit(case("accepted", "accept"), guess),
        in_visit(case("neck", **FLAGGED), "Another guess.", left_out="No head was found in it."),
    ]
    page = "".join(attention.section(items))
    assert linked(part(page, "needs-a-look", "table")) == ["failed", MARKUP, "stale", "to_edit", "waiting"]
    assert linked(part(page, "settled", "table")) == ["seen"]
    assert linked(part(page, "guesses", "div")) == ["clean", "accepted"]
    assert linked(part(page, "left-out", "div")) == ["neck"]
    assert page.count(html.escape(guess)) == 1
    assert "1 case has no flag and no rating" in page
    assert MARKUP not in page


def test_a_long_list_is_folded_and_loses_no_case(case):
    page = "".join(attention.section([case(f"scan{n}", **FLAGGED) for n in range(30)]))
    tables = [linked(part(page, name, "table")) for name in ("needs-a-look", "needs-a-look-too")]
    assert tables == [[f"scan{n}" for n in range(20)], [f"scan{n}" for n in range(20, 30)]]


def test_an_outlier_is_judged_among_the_scans_of_its_own_contrast(case):
    values = [(AS_T1, snr) for snr in (30, 31, 32, 33, 34, 35, 36, 37, 38, 10)] + [(AS_T2, 10), (AS_T2, 11)]
    items = [case(f"scan{n}", measures=contrast | {"snr": snr}) for n, (contrast, snr) in enumerate(values)]
    page = "".join(cohort.section(items, {item.case.name: item.figures for item in items}))
    assert re.findall(r"<b>(\w+)</b>: the median of (\d+)", page) == [("T1w", "10"), ("T2w", "2")]
    assert linked(page) == ["scan9"]


@pytest.mark.parametrize(
    ("name", "kind", "measures", "contrast"),
    [
        ("scan", "", {}, "unknown contrast"),
        ("sub-1_ses-a", "", AS_T2, "T2w"),
        ("a_FLAIR", "", {}, "FLAIR"),
        ("a_dwi", "", AS_T2, "dwi"),
        ("sub-1_cbv", "functional", {}, "cbv"),
        ("sub-1_T1w", "FLAIR", AS_T1, "FLAIR"),
        ("series4", "diffusion", AS_T2, "dwi"),
    ],
)
def test_the_contrast_is_taken_from_the_best_evidence(case, name, kind, measures, contrast):
    item = case(name, measures=measures)
    assert contrast_of(in_visit(item, kind=kind, evidence="the user") if kind else item) == contrast


@pytest.mark.parametrize(
    ("release", "said", "cited"),
    [
        ("0.2", ["6 scans with BrainPrep 0.2.0.", "λ = 0.1.", "The brain was not registered", "1 mask was"], ["He"]),
        ("0.4", ["λ from 0.1 to 0.316.", "template.nii.gz", "rated 1 of 2 results: 1 was accepted."], ["He"]),
        (
            "0.6",
            [
                "3 scans into 2 visits of 1 subject",
                "1 other series rigidly with the visit's reference, and gave 1 of them",
                "1 visit rigidly with the same subject's baseline",
                "It registered 2 scans to the template by way of these alignments.",
                "In 2 scans, a lesion mask was used.",
                "voxels of 10 mm",
                "2 readers rated 3 of 3 results: 2 were accepted and 1 was rated differently",
            ],
            ["He", "Fonov"],
        ),
    ],
)
def test_the_methods_are_true_of_what_earlier_releases_stored(studies, release, said, cited):
    text = html.unescape("".join(methods_text.section(Worklist(studies[release]).looked_at())))
    assert [phrase for phrase in said if phrase not in text] == [], text
    assert [phrase for phrase in (__version__, "warp", "grey matter", "widened") if phrase in text] == []
    authors = r"\b(He|Su|Rempe|Ioanas|Fonov|Holmes)\b"
    assert re.findall(authors, part(text, "citations", "ul")) == cited


def test_the_methods_of_a_mixed_study_count_each_choice(case):
    plain = case("plain").record
    new = {"versions": {"brainprep": "0.7.0"}}
    own_files = {role: {"relative": f"../{MARKUP}.{role}"} for role in ("template", "weights")}
    items = [
        case("plain", sha256={"input": content_digest(resources.SAMPLE)}),
        case(
            "all",
            options=plain.options | {"lam": 1.0, "border": 2.0},
            files=plain.files | {"warp.nii.gz": "", "tissues.nii.gz": "", "defaced.nii.gz": ""},
            measures=plain.measures | {"jacobian_least": 0.5},
            edited=True,
            **new,
        ),
        case("map", options=plain.options | {"lam": 5.0}, measures={}, **new),
        case("mouse", method="mouse", options={}, measures={}, paths=own_files, files={"warp.nii.gz": ""}),
        in_visit(case("neck", method="ernet", edited=True), left_out="No head was found in it."),
        replace(case("broken"), record=None, error="It is damaged."),
    ]
    page = "".join(methods_text.section(items))
    said = [
        "4 scans with BrainPrep 0.6.0 (2 scans) and 0.7.0 (2 scans).",
        "In 3 scans, the brain was masked with BrainPrep's adaptation of Neural Pre-Processing",
        f"(Ioanas et al., 2020), using the network weights in {MARKUP}.weights",
        "In 1 scan, the mask was widened by 2 mm.",
        "In 2 scans, intensity bias was corrected with a smoothness parameter λ from 0.1 to 1.",
        "In 2 scans, intensity bias was not corrected.",
        "(Fonov et al., 2011) by an affine transform followed by a non-linear warp,",
        "a non-linear warp from ANTs (SyN).",
        "In 1 scan, grey matter",
        "In 1 scan, a defaced copy",
        "1 mask was edited",
        "No result has a reader's rating.",
        "1 further series was left out of the study. Processing failed for 1 further scan.",
        "Holmes et al.",
    ]
    assert [phrase for phrase in said if phrase not in html.unescape(page)] == [], page
    assert "ERNet" not in page
    assert MARKUP not in page
    assert list(methods_text.section(items[-2:])) == []
