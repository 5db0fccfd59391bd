"""Whatever a pickle of release 0.1 can name is still found under that name."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import torchspock as ts

RELEASED = {
    "conic_risk": "BuiltConicRisk ConicRisk",
    "constraints": "Ball ConicConstraint Constraint MappedConstraint Polyhedron RateLimit",
    "data": "Varying per_event per_node per_stage",
    "fields": "Domain Field Home Slot",
    "linearize": "linearize",
    "penalties": "L1 Penalty RatePenalty SoftBox",
    "problem": "Problem Structure",
    "risks": "AVaR ChiSquared EVaR Expectation MeanAVaR Risk SeparableRisk TotalVariation WorstCase",
    "term": "Term",
    "tree": "ScenarioTree",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_unpickles_to_the_present_object(module):
    for name in RELEASED[module].split():
        found = pickle.loads(f"ctorchspock.model.{module}\n{name}\n.".encode())
        assert found.__name__ == name and found is getattr(ts, name, found)
        assert pickle.loads(pickle.dumps(found)) is found


def test_a_released_path_may_be_the_first_import():
    program = "import torchspock.model.penalties; torchspock.model.penalties.L1(u_weight=1.0)"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])
