"""Each Greek against its closed form, with its variance rate, and against bump-and-revalue."""

import functools

import closed_forms
import common
import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.methods import Chooser

KEY, BUMP = jax.random.key(0), 0.01
EXACT = {
    "call": closed_forms.call,
    "digital": lambda **market: 100 * closed_forms.digital(**market),
    "barrier": closed_forms.down_and_out,
    "lookback": closed_forms.lookback,
    "first-passage": closed_forms.mean_exit_time,
}


def build(name: str, parameter: str, value):
    if name == "first-passage":
        market = {"barrier": 0.95, "sigma": 0.2, parameter: value}
        payoff = jm.payoffs.stopped(lambda t, x: t, lower=market["barrier"])
        return jm.samplers.uniform(jm.models.gbm(1, 0.01, market["sigma"], 1), payoff)
    market = {"spot": 100, "sigma": 0.2, parameter: value}
    return jm.samplers.uniform(
        jm.models.gbm(market["spot"], 0.05, market["sigma"], 1), PROBLEMS[name].payoff
    )


def bumped_cost(
    sampler_at, value: float, order: int, tol: float, levels: int
) -> tuple[float, float]:
    """The optimal multilevel cost of a central difference, on independent and on shared noise."""
    step, weights = BUMP * value, ([-0.5, 0, 0.5], [1, -2, 1])[order - 1]
    samplers = [
        (w / step**order, sampler_at(value + s * step)) for s, w in zip((-1, 0, 1), weights) if w
    ]
    draw = jax.jit(
        lambda sampler, level: jnp.subtract(
            *sampler.sample(np.zeros(2, np.uint32), level, 0, 2**15)
        )
    )
    terms = np.array(
        [[w * draw(sampler, level) for w, sampler in samplers] for level in range(levels)]
    )
    work = len(samplers) * 2.0 ** np.arange(levels)
    variances = terms.var(axis=2).sum(axis=1), terms.sum(axis=1).var(axis=1)
    return tuple(np.sqrt(variance * work).sum() ** 2 / (2 / 3 * tol**2) for variance in variances)


def row(name: str, parameter: str, value: float, order: int, share: float):
    exact = closed_forms.derivative(EXACT[name], parameter, value, order)
    sampler_at, tol = functools.partial(build, name, parameter), share * abs(exact)
    wanted = {"grad_tol": tol} if order == 1 else {"hessian_tol": tol}
    greeks = jm.greeks(sampler_at, value, key=KEY, tol=1e3, **wanted)
    found = greeks.grad if order == 1 else greeks.hessian
    # A run's finest levels have too few samples for a rate, so it gets a diagnosis of its own.
    chooser, pairs = Chooser(differentiated(sampler_at, value)), ((0, 0),) * (order - 1)
    sampler = chooser.with_methods(greeks.method, greeks.hessian_method, pairs)
    variance = jm.diagnose(sampler, key=KEY, levels=7, samples=100_000).levels.variance[3:, order]
    exact_steps = len(greeks.samples) == 1
    beta = "-" if exact_steps else -common.slope(2.0 ** np.arange(len(variance)), variance)
    costs = bumped_cost(sampler_at, value, order, tol, len(greeks.samples))
    label = ("d / d " if order == 1 else "d2 / d ") + parameter + "2" * (order - 1)
    return (
        name,
        label,
        f"{found:.5g}",
        f"{exact:.5g}",
        (found - exact) / tol,
        beta,
        greeks.cost,
        *costs,
    )


def main() -> None:
    options = common.parser(__doc__).parse_args()
    cases = [
        (name, *bumped, 1, 0.002)
        for name in list(EXACT)[:4]
        for bumped in (("spot", 100.0), ("sigma", 0.2))
    ]
    cases += [
        ("first-passage", *bumped, 1, 0.005) for bumped in (("barrier", 0.95), ("sigma", 0.2))
    ]
    cases += [(name, "spot", 100.0, 2, 0.02) for name in ("call", "digital")]
    header = [
        "payoff",
        "Greek",
        "ours",
        "exact",
        "error / tol",
        "beta",
        "steps",
        "bump, independent noise",
        "bump, shared noise",
    ]
    title = "tol is 0.2% of a first derivative (0.5% for first passage) and 2% of a second"
    common.table(title, header, (row(*case) for case in (cases[:1] if options.quick else cases)))


if __name__ == "__main__":
    main()
