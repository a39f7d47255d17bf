"""From the grown trees to the record."""
