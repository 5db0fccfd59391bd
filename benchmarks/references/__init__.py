"""Independent answers, which share no code with the library's lowering, and the checks against them."""
