"""The SuperMann loop, its operator and its directions."""
