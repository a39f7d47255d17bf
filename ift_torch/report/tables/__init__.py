"""A result's tables, and their CSV files."""
