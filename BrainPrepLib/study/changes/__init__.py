"""Comparing a series with an earlier visit, what readers decide about its candidates, and the tables of that."""
