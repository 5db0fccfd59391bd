"""The Chambolle-Pock operators whose fixed points are the solutions: the paper's, and one in a fitted metric."""
