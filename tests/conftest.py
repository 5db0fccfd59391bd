import torch

# The test problems are small, and pytest's workers already fill the cores.
torch.set_num_threads(1)
