"""Differentiation at the fixed point."""
