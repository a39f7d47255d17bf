"""One screening per country, form or year."""
