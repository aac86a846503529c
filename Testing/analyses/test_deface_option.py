import nibabel as nib
import numpy as np

import brainprep
from support import head, record, run, save


def test_every_series_of_a_visit_is_defaced_in_its_own_type(tmp_path):
    small = head(3.0)
    anchor = small.with_data(np.rint(small.data).astype(np.uint8))
    series = small.with_data(np.stack([small.data * 3, small.data * 4], axis=3).astype(np.int16))
    save(anchor, tmp_path / "in/visit/T1.nii"), save(series, tmp_path / "in/visit/bold.nii")
    assert run("run", tmp_path / "in", "-o", tmp_path / "out", "--visits", "--deface", "--voxel-size", 4) == 0
    for name, scan in (("T1", anchor), ("bold", series)):
        (folder,) = (tmp_path / "out").glob(f"*{name}")
        after, inside = (np.asarray(nib.load(folder / f"{role}.nii.gz").dataobj) for role in ("defaced", "mask"))
        changed = after != scan.data
        assert after.dtype == scan.data.dtype and not after[changed].any() and not changed[inside > 0].any()
        assert changed[:, -8:, :12].sum() > 0.9 * np.count_nonzero(scan.data[:, -8:, :12])  # the eyes and the nose
        assert record(folder)["measures"]["skin_left_percent"] < 5 and "face_left" not in record(folder)["flag_codes"]
        np.testing.assert_array_equal(brainprep.load(folder).defaced.dataobj, after)
