"""Risk-averse optimal control on scenario trees, as a differentiable PyTorch layer."""
