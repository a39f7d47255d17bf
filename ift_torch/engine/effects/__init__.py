"""The sizes of effects, and standard errors."""
