"""The coarse value must have the mean of the fine value below, where steps are longest."""

import jax.numpy as jnp
import pytest

import jaxmlmc as jm
from tests.helpers import KEY, assert_telescopes

pytestmark = pytest.mark.filterwarnings("ignore:The corrections have kurtosis")

# High volatility, a curved underlying and curved boundaries make any slip large.
SDE = jm.models.gbm([1.0, 1.2], 0.1, [0.6, 0.4], 1, correlation=0.3)
ON = {"underlying": jnp.linalg.norm}
WALLS = {"lower": lambda t: 1.2 + 0.2 * jnp.sin(4 * t), "upper": lambda t: 2.0 + t * t, **ON}
g = lambda t, x: jnp.stack([t, t * t, x[0], x[1] * t])
P = jm.payoffs
PAYOFFS = {
    "european": P.european(lambda x: x * x),
    "observed": P.observed(lambda xs: jnp.outer(xs[:, 0], xs[:, 1]), [0.1, 0.2, 0.7]),
    "asian": P.asian(lambda mean, y: jnp.stack([mean, (mean - y) ** 2]), **ON),
    "minimum": P.lookback(lambda low, y: jnp.stack([low, low * y]), **ON),
    "maximum": P.lookback(lambda high, y: high, extreme="max", **ON),
    "down": P.barrier(lambda y: y, lower=WALLS["lower"], **ON),
    "up and in": P.barrier(lambda y: y, upper=2, knock="in", **ON),
    "corridor": P.barrier(lambda y: y, **WALLS),
    "digital": P.digital([1.2, 1.6, 2.4], **ON),
    "stopped simple": P.stopped(g, method="simple", upper=2, **ON),
    "stopped minimum": P.stopped(g, method="minimum", lower=WALLS["lower"], **ON),
    "stopped probability": P.stopped(g, **WALLS),
}
# Refinements up to 4 are written out, and longer ones are a loop.
SHORT = dict(zip(PAYOFFS, (4, 3, 4, 2, 3, 4, 3, 2, 4, 2, 2, 2)))
slow_unless = lambda quick, *case: pytest.param(*case, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "refinement"),
    [slow_unless("stopped" not in name, name, m) for name, m in SHORT.items()]
    + [slow_unless(False, name, 7) for name in ("observed", "minimum", "down", "stopped minimum")],
)
def test_the_sum_telescopes(name, refinement):
    assert_telescopes(
        jm.samplers.uniform(SDE, PAYOFFS[name], refinement=refinement), samples=200_000
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["observed", "asian", "down", "digital", "stopped minimum"])
def test_the_sum_telescopes_with_twins_and_sobol_noise(name):
    sampler = jm.samplers.uniform(SDE, PAYOFFS[name], antithetic=True, steps=3, noise="sobol")
    assert_telescopes(sampler, samples=200_000)


def test_the_check_sees_a_broken_coupling():
    class Careless(jm.payoffs.Payoff):
        """Looks at the interpolated points of a coarse step as if they were mesh points."""

        def init(self, sde, normals):
            return self.monitor(sde.x0)

        def update(self, lowest, segment):
            return jnp.minimum(lowest, segment.end.y)

        def finish(self, sde, lowest, x):
            return lowest

    diagnosis = jm.diagnose(
        jm.samplers.uniform(SDE, Careless(**ON)), key=KEY, levels=2, samples=100_000
    )
    assert diagnosis.consistency[1] > 5 and "Consistency exceeds 1" in str(diagnosis)
