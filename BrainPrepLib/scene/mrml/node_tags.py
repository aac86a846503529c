"""What the scene knows about a volume's patient, study and protocol."""

import re
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import slicer

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tags import KEYWORDS, Tags, read_tags
from BrainPrepLib.scene.mrml.nodes import Node

_THIS_RUN = uuid.uuid4().hex  # the tree's items are numbered anew each time that Slicer starts
_DEFAULT_NAME = re.compile(r"(?i)new[ _]?(subject|patient|study)[ _\d]*")


def _from_file(node: Node) -> Tags | None:
    """Slicer's tree leaves out the ID's issuer, and puts two people with one ID under one patient."""
    instances = (node.GetAttribute("DICOM.instanceUIDs") or "").split()
    database = getattr(slicer, "dicomDatabase", None)
    if instances and database is not None and (file := database.fileForInstance(instances[0])):
        with suppress(InputError):
            return read_tags(Path(file))
    return None


def node_tags(node: Node) -> Tags:
    """From its DICOM file, or else from its patient and its study in the Data module's tree."""
    if (tags := _from_file(node)) is not None:
        return tags
    tree = node.GetScene().GetSubjectHierarchyNode()
    item = tree.GetItemByDataNode(node)
    if not (study := item and tree.GetItemAncestorAtLevel(item, "Study")):
        return Tags()
    patient = tree.GetItemAncestorAtLevel(item, "Patient")
    holders = [each for each in (item, study, patient) if each]
    values = {key: max(tree.GetItemAttribute(each, f"DICOM.{key}") for each in holders) for key in KEYWORDS}
    tags, uid = Tags.of(values), tree.GetItemUID(study, "DICOM")
    if uid or tags.patient_id:
        return replace(tags, study=uid or tags.study or tree.GetItemName(study))

    def name_of(made: int) -> str:
        """An item that the user has made is known by the name that they gave it."""
        name = tree.GetItemName(made)
        return f"{name} {_THIS_RUN} {made}" if _DEFAULT_NAME.fullmatch(name) else str(name)

    return replace(tags, patient_id=name_of(patient) if patient else "", study=name_of(study), is_from_names=True)
