"""A copy of a study with no name, date, path or face.

Nothing is copied and then cleaned. Every file is written anew from numbers and from words that BrainPrep knows, so a
file or a field that these modules do not name stays behind.
"""
