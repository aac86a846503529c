from dataclasses import replace
from unittest import mock

import nibabel as nib
import numpy as np
from faces import clearance

import brainprep
from BrainPrepLib.analyses.defacing import analysis
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.worker.context import Context
from BrainPrepLib.worker.tasks import Process
from support import head, record, rows, run, save
from trivial import region


def eight_bit_head():
    return head(3.0).with_data(np.rint(head(3.0).data).astype(np.uint8))


def test_every_series_of_a_visit_is_defaced_in_its_own_type_and_an_anonymised_copy_takes_those_files(tmp_path, capsys):
    small, anchor = head(3.0), eight_bit_head()
    series = small.with_data(np.stack([small.data * 3, small.data * 4], axis=3).astype(np.int16))
    save(anchor, tmp_path / "in/visit/T1.nii"), save(series, tmp_path / "in/visit/bold.nii")
    assert run("run", tmp_path / "in", "-o", tmp_path / "out", "--visits", "--deface", "--voxel-size", 4) == 0
    (tmp_path / "in").rename(tmp_path / "away")  # so that the export cannot deface them itself
    copy, key = tmp_path / "copy", tmp_path / "key.csv"
    assert run("export", tmp_path / "out", "-o", copy, "--anonymise", key, "--with-scans") == 0
    assert "Nobody has looked at 2 of them" in capsys.readouterr().out
    names = {row["case"]: row["anonymous case"] for row in rows(key)}
    assert [row["status"] for row in rows(copy / "summary.csv") if row["status"] not in ("ok", "check")] == []
    for name, scan in (("T1", anchor), ("bold", series)):
        (folder,) = (tmp_path / "out").glob(f"*{name}")
        after, inside = (np.asarray(nib.load(folder / f"{role}.nii.gz").dataobj) for role in ("defaced", "mask"))
        changed = after != scan.data
        assert after.dtype == scan.data.dtype and not after[changed].any() and not changed[inside > 0].any()
        assert changed[:, -8:, :12].sum() > 0.9 * np.count_nonzero(scan.data[:, -8:, :12])  # the eyes and the nose
        assert record(folder)["measures"]["skin_left_percent"] < 5 and "face_left" not in record(folder)["flag_codes"]
        np.testing.assert_array_equal(brainprep.load(folder).defaced.dataobj, after)
        sent = nib.load(copy / f"sourcedata/inputs/{names[folder.name]}.nii.gz")
        np.testing.assert_array_equal(np.asarray(sent.dataobj), after, strict=True)


def test_the_panel_defaces_again_for_a_mask_but_not_for_lambda_and_spares_a_tissue_map(tmp_path):
    context, scan = Context(lambda *_: None), ScanInput(Case.of(save(eight_bit_head(), tmp_path / "T1.nii")))
    settings = Settings("npp", {"deface": True, "voxel_size": "4"})
    with mock.patch.object(analysis, "deface", wraps=analysis.deface) as deface:
        first, second = (Process(scan, settings.with_live_value(lam)).run(context) for lam in (0.1, 1.0))
        assert (deface.call_count, "defaced" in second.images) == (1, False)
        mask = first.images["mask"].painted(Patch.of(region(head(3.0), [30, 62, -40], 20)), True)
        edited = Process(scan, settings, mask).run(context)
    left = [result.measures["skin_left_percent"] for result in (first, second, edited)]
    assert left[0] == left[1] < left[2], left
    finding = context.analysed(scan, settings).analysis.finding  # with a tissue map that reaches as far as that mask
    kept = analysis.derive(first, replace(finding, tissues=mask, derived={})).images["defaced"].whole()
    assert clearance(kept.data != eight_bit_head().data, mask.whole().data > 0, kept.grid.spacing) >= 5
