"""Readers for the files that people keep their data in."""
