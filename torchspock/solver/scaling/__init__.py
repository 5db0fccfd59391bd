"""Guesses at the sizes of a problem's variables, and the shift of those that are far from zero."""
