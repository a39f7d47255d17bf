"""The calibration of items under the generalised partial-credit model."""
