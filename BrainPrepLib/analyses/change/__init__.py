"""What has changed between two visits: the difference, and the candidates for changed lesions."""
