"""The two examples of the manual's page reach what they set out to."""

import runpy

import numpy as np
import pytest
from support import ROOT


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").exists()
        return names

    return run


def test_the_error_bars_cover_the_truth_and_widen_away_from_the_sensors(example):
    names = example("error_bars")
    deviations, north = names["deviations"], names["north"].ravel()
    assert np.mean(np.abs(names["result"].x - names["truth"].ravel()) < 2 * deviations) > 0.9
    assert deviations[north > 0.8].mean() > 2 * deviations[north < 0.5].mean()


def test_gradient_descent_shapes_the_obstacle(example):
    losses = example("obstacle_design")["losses"]
    assert losses[-1] < losses[0] / 100
