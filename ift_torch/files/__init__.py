"""A file to a table: formats, labels, and choosing and scoring columns."""
