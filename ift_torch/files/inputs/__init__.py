"""From a table and what the user asked for to the arguments of an analysis."""
