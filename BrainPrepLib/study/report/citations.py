"""The publications that a study should cite, given the methods and the images that it used."""

from collections.abc import Iterable
from typing import NamedTuple

from BrainPrepLib import resources
from BrainPrepLib.study.inputs.digests import file_digest
from BrainPrepLib.study.storage.records import Record


class Citation(NamedTuple):
    subject: str
    authors: str
    """As they are named within a sentence."""
    reference: str

    def __str__(self) -> str:
        return f"{self.subject} ({self.authors})"


PAPERS = {
    "npp": Citation(
        "Neural Pre-Processing",
        "He et al., 2023",
        "Xinzi He, Alan Wang and Mert R. Sabuncu. "
        "Neural Pre-Processing: A Learning Framework for End-to-end Brain MRI Pre-processing. 2023.",
    ),
    "ernet": Citation(
        "ERNet",
        "Su et al., 2022",
        "Yao Su, Zhentian Qian, Lifang He and Xiangnan Kong. "
        "ERNet: Unsupervised Collective Extraction and Registration in Neuroimaging Data. "
        "In Proceedings of the 28th ACM SIGKDD Conference on Knowledge Discovery and Data Mining (KDD '22), 2022. "
        "doi:10.1145/3534678.3539227",
    ),
    "kstrip": Citation(
        "k-strip",
        "Rempe et al.",
        "Moritz Rempe, Florian Mentzel, Kelsey L. Pomykala, Johannes Haubold, Felix Nensa, Kevin Kröninger, Jan Egger "
        "and Jens Kleesiek. k-strip: A novel segmentation algorithm in k-space for the application of skull stripping.",
    ),
    "mouse": Citation(
        "a workflow for small animals",
        "Ioanas et al., 2020",
        "Horea-Ioan Ioanas, Markus Marks, Mehmet Fatih Yanik and Markus Rudin. "
        "An Optimized Registration Workflow and Standard Geometric Space for Small Animal Brain Imaging. 2020.",
    ),
}
TEMPLATE = Citation(
    "the ICBM 152 non-linear symmetric 2009a template", "Fonov et al., 2011", "Fonov et al., NeuroImage 54(1), 2011."
)
SAMPLE = Citation(
    "the Colin27 head", "Holmes et al., 1998", "Holmes et al., Journal of Computer Assisted Tomography 22(2), 1998."
)


def has_bundled_template(record: Record) -> bool:
    """Whether it was registered to the template that BrainPrep comes with."""
    return bool(record.to_template) and "template" not in record.paths


def cited_by(records: Iterable[Record]) -> list[Citation]:
    records = list(records)
    methods = {record.method for record in records}
    found = [paper for method, paper in PAPERS.items() if method in methods]
    if any(map(has_bundled_template, records)):
        found.append(TEMPLATE)
    if file_digest(resources.SAMPLE) in {record.sha256["input"] for record in records}:
        found.append(SAMPLE)
    return found
