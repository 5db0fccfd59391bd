"""The step that the pickled `NonlinearLayer` of the fixtures names. It must keep this module and this name."""

import torch


def pendulum(x, u, event):
    angle, speed = x.unbind(-1)
    torque = u[..., 0] + 0.2 * event
    return torch.stack([angle + 0.1 * speed, speed + 0.1 * (torque - angle.sin())], -1)
