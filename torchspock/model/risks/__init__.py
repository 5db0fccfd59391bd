"""Coherent risks. Each lowers itself to sets of distributions."""

from torchspock.model.risks.base import Risk, SeparableRisk
from torchspock.model.risks.builtin import (
    LEVEL,
    RADIUS,
    WEIGHT,
    AVaR,
    ChiSquared,
    EVaR,
    Expectation,
    MeanAVaR,
    TotalVariation,
    WorstCase,
)

__all__ = [
    "LEVEL",
    "RADIUS",
    "WEIGHT",
    "AVaR",
    "ChiSquared",
    "EVaR",
    "Expectation",
    "MeanAVaR",
    "Risk",
    "SeparableRisk",
    "TotalVariation",
    "WorstCase",
]
