"""Text, tables, plots and HTML, made from the record of a fit."""
