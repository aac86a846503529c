"""Handing a study on: signing defaced scans off, choosing what an anonymised copy holds, and colleagues' offers."""
