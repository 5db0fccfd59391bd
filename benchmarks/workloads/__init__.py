"""Problems: `instance` describes one, `families` holds the standard ones, and the rest draw seeded variations."""
