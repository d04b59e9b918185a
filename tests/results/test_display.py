import json
import pickle
import sys
from xml.etree import ElementTree

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from jaxmlmc.results.display import rounded
from tests.helpers import CALL, GBM, KEY

LADDER = jm.samplers.uniform(
    GBM, jm.payoffs.european(lambda s: jnp.maximum(s - jnp.arange(50, 150), 0))
)


@given(st.floats(-1e9, 1e9), st.floats(1e-4, 1e3))
def test_rounding_keeps_the_digits_that_the_error_allows(value, error):
    assert abs(float(rounded(value, error)) - value) <= 0.051 * error


@pytest.mark.parametrize(
    "sampler", [CALL, pytest.param(LADDER, marks=pytest.mark.slow)], ids=["scalar", "array"]
)
def test_tables_and_figures(sampler):
    results = [jm.estimate(sampler, key=KEY, tol=tol) for tol in (0.2, 0.1)]
    diagnosis = jm.diagnose(sampler, key=KEY, levels=3, samples=5000)
    assert "converged" in str(results[0]) and len(str(results[0]).splitlines()) < 70
    assert f"beta = {diagnosis.rates.beta:.2f}" in str(diagnosis)
    page = ElementTree.fromstring(f"<div>{diagnosis._repr_html_().replace('<br>', '')}</div>")
    assert len(page.findall("table/tbody/tr")) == 4
    for figure in (results[0].plot(), diagnosis.plot(), diagnosis.plot(results)):
        figure.canvas.draw()
        assert [
            bool(axes.get_xlabel() and axes.get_ylabel() and axes.lines) for axes in figure.axes
        ] == [True] * 4
        plt.close(figure)


def test_intervals_widen_with_confidence():
    result = jm.estimate(CALL, key=KEY, tol=0.2)
    assert result.interval(0.99)[1] - result.value == pytest.approx(
        2.5758 * result.std_error + result.bias, rel=1e-4
    )
    with pytest.raises(ValueError, match="confidence"):
        result.interval(95)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        jm.estimate(CALL, key=KEY, tol=0.2).plot()


def test_results_as_plain_values_and_tables():
    book = jm.payoffs.book(
        {"one": jm.payoffs.european(abs), "two": jm.payoffs.european(lambda s: s * jnp.ones(2))}
    )
    one, many = jm.estimate(CALL, key=KEY, tol=0.2), jm.estimate(GBM, book, key=KEY, tol=0.2)
    assert (
        float(one) == one.value == json.loads(json.dumps(one.to_dict(), allow_nan=False))["value"]
    )
    assert many.to_dict()["value"]["two"] == many.value["two"].tolist()
    assert many.to_dict()["rates"]["beta"] is None
    with pytest.raises(TypeError, match="3 values"):
        float(many)
    for result in (one, many):
        for table in (
            result.levels,
            result.to_dict()["levels"],
            pickle.loads(pickle.dumps(result.levels)),
        ):
            frame = pd.DataFrame(table)
            assert [*frame["samples"]] == [*result.levels.samples] and "kurtosis" in frame
    samples, mean, *_ = one.levels
    assert samples is one.levels[0] and mean is one.levels._asdict()["mean"]
    assert one._repr_html_().index("value = 10") < one._repr_html_().index("<details>")
    assert "value = 10" in one.plot().get_suptitle()
    plt.close("all")


def test_greeks_are_drawn_as_points_curves_and_grids():
    params = {"one": 1.0, "curve": np.ones(3), "grid": np.ones((2, 3))}
    weights = np.arange(6.0).reshape(2, 3)
    drift = lambda p: p["one"] + p["curve"] @ weights[1] + (p["grid"] * weights).sum()
    final = jm.payoffs.european(lambda x: x)
    build = lambda p: jm.samplers.auto(jm.models.abm(0, drift(p), 1, 1), final)
    grid, _, points, curve = jm.greeks(build, params, key=KEY, tol=0.1).plot().axes[:4]
    np.testing.assert_allclose(grid.images[0].get_array(), weights, atol=1e-4)
    np.testing.assert_allclose(curve.lines[0].get_ydata(), weights[1], atol=1e-4)
    np.testing.assert_allclose(points.lines[0].get_xdata(), [1], atol=1e-4)
