"""Trees, problems, risks, constraints and penalties, and their lowering to the standard form."""
