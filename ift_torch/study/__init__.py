"""Simulated tests, detection rates and studies of many fits."""
