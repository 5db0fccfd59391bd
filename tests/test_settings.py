"""The settings that name the paper's method, and those added since the first release."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

import torchspock as ts


def test_spock_is_the_papers_method_unless_changed():
    assert ts.Settings.spock() == ts.Settings(directions="anderson", precondition="diagonal", tol=1e-3)
    assert ts.Settings.spock(tol=None, memory=3) == ts.Settings("anderson", precondition="diagonal", memory=3)


@pytest.mark.parametrize("make", [ts.Settings, ts.Settings.spock])
@pytest.mark.parametrize(
    "name, value",
    [("precondition", value) for value in ("Diagonal", 0, None, np.ones(2))] + [("verbose", 1), ("backend", "dense")],
)
def test_a_bad_value_is_refused_by_name(make, name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        make(**{name: value})


def test_released_positions_and_pickles_keep_their_meaning():
    positional = ts.Settings("anderson", 1e-4, None, None, 0.0, "raise", torch.float64, 5, False)
    pickled = torch.load(Path(__file__).parent / "fixtures" / "pickles_0_1.pt", weights_only=False)["settings"]
    assert asdict(pickled) == asdict(positional) and hash(pickled) == hash(positional)
    assert pickled.verbose is False and pickled.precondition is False
