"""The DICOM files from which Slicer has loaded a volume."""

from pathlib import Path

import slicer

from BrainPrepLib.scene.mrml.nodes import Node


def dicom_files(node: Node) -> list[Path]:
    """Empty unless Slicer's database has all of them."""
    instances = dict.fromkeys((node.GetAttribute("DICOM.instanceUIDs") or "").split())
    database = getattr(slicer, "dicomDatabase", None)
    files = [] if database is None else [database.fileForInstance(instance) for instance in instances]
    return list(map(Path, files)) if all(files) else []
