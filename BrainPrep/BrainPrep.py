"""The Slicer module. It only hosts the panel of BrainPrepLib."""

import sys
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleLogic,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

# A package has the library beside this file; a checkout has it one folder up.
_HERE = Path(__file__).resolve().parent
if not (_HERE / "BrainPrepLib").is_dir() and str(_HERE.parent) not in sys.path:
    sys.path.append(str(_HERE.parent))

from BrainPrepLib import resources  # noqa: E402


class BrainPrep(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = _("BrainPrep")
        parent.categories = ["Segmentation"]
        parent.contributors = ["The BrainPrep developers"]
        parent.icon = qt.QIcon(str(resources.ICON))
        parent.helpText = _(
            "Strips the skull, corrects bias and registers brain MRI. To process one scan, choose it under Single "
            "scan and press Apply. To go through many, open a study under Review. F1 lists the keys, and "
            '<a href="{manual}">the manual</a> works through a study. For research use only: this is not a medical '
            "device."
        ).format(manual=resources.MANUAL.as_uri())
        parent.acknowledgementText = _(
            "Implements Neural Pre-Processing (He, Wang and Sabuncu), ERNet (Su et al.), k-strip (Rempe et al.) and "
            "the mouse masking of Ioanas et al. The MNI152 template and the Colin27 sample are from the McConnell "
            "Brain Imaging Centre, McGill University. Resources/NOTICE.md credits the training data."
        )
        slicer.app.connect("startupCompleted()", _register)


def _load_sample(source: Any = None) -> Any:
    return slicer.util.loadVolume(str(resources.SAMPLE))


def _register() -> None:
    """The sample in Sample Data, our entry in the Data module's context menu, and our layout."""
    import SampleData

    if slicer.app.layoutManager() is not None:
        from BrainPrepLib.panel.slicer_app import layout_registry

        layout_registry.register()
    if hasattr(slicer, "qSlicerSubjectHierarchyScriptedPlugin"):
        plugin = slicer.qSlicerSubjectHierarchyScriptedPlugin(None)
        plugin.setPythonSource(str(Path(resources.__file__).parent / "panel" / "BrainPrepSubjectHierarchyPlugin.py"))
    SampleData.SampleDataLogic.registerCustomSampleDataSource(
        category="BrainPrep",
        sampleName="Colin27",
        uris=resources.SAMPLE.as_uri(),
        fileNames=resources.SAMPLE.name,
        nodeNames="Colin27",
        thumbnailFileName=str(resources.ICON),
        customDownloader=_load_sample,
    )


class BrainPrepWidget(ScriptedLoadableModuleWidget):
    panel: Any = None
    host: Any = None
    logic: Any = None

    def setup(self) -> None:
        from BrainPrepLib.panel.panel import Panel
        from BrainPrepLib.panel.slicer_app.slicer_host import SlicerHost

        super().setup()
        self.logic, self.host = BrainPrepLogic(), SlicerHost()
        self.panel = Panel(self.host)
        self.layout.addWidget(self.panel.widget, 1)
        if slicer.util.mainWindow() is not None and slicer.util.selectedModule() == "BrainPrep":
            self.enter()  # after a reload, Slicer does not

    def enter(self) -> None:
        self.panel.enter()

    def exit(self) -> None:
        self.panel.exit()

    def cleanup(self) -> None:
        if self.panel is not None:
            self.panel.cleanup()


class BrainPrepLogic(ScriptedLoadableModuleLogic):
    def process(
        self,
        volume: Any,
        method: str = "npp",
        *,
        template: str | Path | None = None,
        weights: str | Path | None = None,
        device: str = "auto",
        lesion: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        """For scripts: process a volume node, wait, and return the output nodes by role."""
        from BrainPrepLib import scratch
        from BrainPrepLib.panel.slicer_app import requirements, slicer_host
        from BrainPrepLib.scene.scripting import process_node

        requirements.install(slicer_host.confirm)
        return process_node(
            volume, scratch.python(), method, options, template=template, weights=weights, device=device, lesion=lesion
        )


class BrainPrepTest(ScriptedLoadableModuleTest):
    def runTest(self, **_: Any) -> None:
        self.test_sample()

    def test_sample(self) -> None:
        """Fails, rather than skips, if a requirement is missing."""
        slicer.mrmlScene.Clear(0)
        volume = _load_sample()
        outputs = BrainPrepLogic().process(volume)
        head, brain, field = (slicer.util.arrayFromVolume(n) for n in (volume, outputs["brain"], outputs["field"]))
        self.assertTrue(1600 < (field > 0).sum() / 1000 < 2100, "the brain's volume is wrong")
        self.assertLess(abs(head * field - brain).max(), 1e-2)
        self.assertEqual(slicer.util.arrayFromVolume(outputs["registered"]).shape, (189, 233, 197))
        # Colin27 is in MNI space already.
        self.assertLess(abs(slicer.util.arrayFromTransformMatrix(outputs["to template"])[:3, 3]).max(), 4)
        self.delayDisplay(_("BrainPrep's self-test passed."))
