"""Scenario trees: how they are built, checked and indexed."""

from torchspock.model.tree.home import Home
from torchspock.model.tree.scenario_tree import ScenarioTree

__all__ = ["Home", "ScenarioTree"]
