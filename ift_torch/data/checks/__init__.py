"""The guesses about whether the data are what they seem, and what to say where they may not be."""
