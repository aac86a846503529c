"""The tissue map: grey matter, white matter, ventricles and the rest of the intracranial space."""
