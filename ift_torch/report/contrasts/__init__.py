"""Counts, a summary and a page from a table of contrasts, which may have a column `group`."""
