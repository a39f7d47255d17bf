"""The score that persons are matched on: a sum, an equated sum, an ability or an outside score."""
