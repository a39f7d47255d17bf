"""Figures drawn with matplotlib. None of them is made by pyplot, or changes its backend."""
