"""Newton directions: the result of several steps of Mehrotra's interior-point method."""
