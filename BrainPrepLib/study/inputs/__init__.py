"""A study's cases, and how their inputs are found, read and recognised again."""
