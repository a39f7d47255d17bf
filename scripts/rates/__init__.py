"""The parts of `error_rates.py`."""
