"""Quantiles, shortfalls and densities of arrays, and through checkpoints."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxmlmc as jm
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.payoffs import european, observed
from tests.helpers import BROWNIAN, KEY, assert_identical

DATES = np.arange(1, 21) / 20
END = european(lambda x: x)
each = pytest.mark.parametrize(
    ("estimator", "truth"),
    [
        (jm.quantile, lambda q, spread: spread * norm.ppf(q)),
        pytest.param(
            jm.shortfall,
            lambda q, spread: spread * norm.pdf(norm.ppf(q)) / (1 - q),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jm.density, lambda x, spread: norm.pdf(x, scale=spread), marks=pytest.mark.slow
        ),
    ],
    ids=["quantile", "shortfall", "density"],
)


@each
def test_an_exposure_on_each_date(estimator, truth):
    points = np.array([0.3, 0.95])
    found = estimator(BROWNIAN, observed(lambda xs: xs, DATES), points, key=KEY, tol=0.01)
    assert found.converged and "[0, 1]" in str(found)
    np.testing.assert_allclose(found.value, truth(points[:, None], DATES**0.5), atol=0.03)


@each
def test_a_run_goes_on_from_its_stages(estimator, truth, tmp_path, monkeypatch):
    path = tmp_path / "run"
    run = lambda tol, **options: estimator(BROWNIAN, END, 0.9, key=KEY, tol=tol, **options)
    rough, solve, stages = run(0.001), Driver.solve, []

    def interrupted(driver, bar):
        stages.append(solve(driver, bar))
        if len(stages) == 2:
            raise KeyboardInterrupt
        return stages[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "solve", interrupted)
        run(0.001, checkpoint=path)
    assert jm.load(path).status == jm.Status.INTERRUPTED
    assert_identical(rough, run(0.001, checkpoint=path))
    assert_identical(rough, jm.load(path))
    sharp = run(2e-4, resume=rough)
    assert sharp.converged and sharp.cost > rough.cost
    assert sharp.value == pytest.approx(truth(0.9, 1), abs=6e-4)
    assert_identical(sharp, run(2e-4, checkpoint=path))
    assert_identical(sharp, run(2e-4, checkpoint=path))
    with pytest.raises(ValueError, match="other points"):
        estimator(BROWNIAN, END, 0.8, key=KEY, tol=0.1, checkpoint=path)
    with pytest.raises(ValueError, match="comes from"):
        estimator(jm.models.abm(0, 0, 2, 1), END, 0.9, key=KEY, tol=0.1, checkpoint=path)
