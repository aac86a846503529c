"""Cases, results on disk, worklists, ratings, batch runs and the report."""
