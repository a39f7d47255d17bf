"""Files and tables to checked, integer-coded arrays."""
