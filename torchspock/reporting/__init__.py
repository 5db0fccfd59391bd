"""Tells the user of a solve: its callback, its printing and its policy on failures."""
