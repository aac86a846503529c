"""Results as DICOM, in the patient's own study."""
