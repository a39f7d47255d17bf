"""Figures. None of them touches pyplot, its backend or its list of open figures."""
