"""The saved form of results, and the migrations from earlier formats."""
