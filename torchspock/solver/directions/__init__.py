"""The sources of SuperMann's directions."""
