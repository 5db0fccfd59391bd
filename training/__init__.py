"""Risk-averse reinforcement learning through the layer. Run a script as `python -m training.NAME`."""
