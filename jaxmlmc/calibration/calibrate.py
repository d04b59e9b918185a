"""Least-squares calibration: the arguments, the choice of a method, and the result."""

import math

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import books, checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Executor, Function, Key, PyTree
from jaxmlmc.calibration import stochastic
from jaxmlmc.calibration.fixed_noise import Bounds, FixedNoise
from jaxmlmc.calibration.gauss_newton import Fit, Found
from jaxmlmc.calibration.loss import Goal
from jaxmlmc.calibration.optimizers import Optimizer
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.estimators.tolerances import of_the_value
from jaxmlmc.policy import POLICY
from jaxmlmc.pure.evaluate import checked_samples
from jaxmlmc.results.calibration import Calibration
from jaxmlmc.results.result import presented, shaped
from jaxmlmc.runtime.run import concrete_key
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import check_sampler
from jaxmlmc.sensitivities.parameters import Layout

MAX_PARAMETERS = 256  # of a Gauss-Newton fit, in which each costs two runs for each step


@entry_point
def calibrate(
    build: Function,
    params: PyTree,
    targets: PyTree,
    *,
    key: Key,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    samples: ArrayLike = None,
    unbiased: bool = False,
    weights: PyTree = 1.0,
    bounds: tuple[PyTree, PyTree] | None = None,
    tol: PyTree = None,
    max_cost: float = DEFAULT_MAX_COST,
    executor: Executor | None = None,
    progress: bool | None = None,
    resume: Calibration | None = None,
) -> Calibration:
    """The parameters that minimise the mean of `weights * (expectation - targets)**2`.

    By default it takes damped Gauss-Newton steps on fixed noise. It adds samples and levels as the
    fit closes in, and stops when the next step would be lost in the noise. It finds a local
    minimum. With an `optimizer` it takes stochastic gradient steps on `squared_error` instead,
    which suits networks. Those gradients are pathwise, or by parts if the payoff jumps.

    Args:
        build: maps a pytree like `params` to a sampler whose payoff has the shape of `targets`.
            The choices that `auto` makes at the first guess are kept.
        params: the first guess: a pytree of numbers, or an Equinox or Flax module.
        targets, weights: as in `squared_error`.
        key, progress: as in `estimate`.
        optimizer: any optax optimiser. Parameters keep the noise of the last steps, so let the
            learning rate decay.
        steps: of the optimiser, in this call. Without one, it is a limit of 100 by default.
        samples: paths on each level, for each estimate. For an optimiser the default is a sixteenth
            of what `estimate` needs, at the first parameters, for 0.2% of the targets' size.
        unbiased: have the optimiser take each estimate by `jaxmlmc.unbiased`, so that the fit has
            no bias from the time steps. `samples` is then one integer.
        bounds: `(lower, upper)`, each a number or a pytree like `params`. A dict may leave out the
            parameters that have none. A step that `build` refuses with a ValueError is shortened
            anyway, so bounds are needed only if the best fit may lie on one.
        tol: the error allowed in each of the model's values, as in `estimate`. The default is 0.04%
            of the targets' size, or a thirtieth of the residuals if that is more.
        max_cost, executor: as in `estimate`, for each evaluation of the model. These two, `bounds`
            and `tol` serve only a fit with no optimiser.
        resume: an earlier fit by the same method, from whose parameters this one goes on. An
            optimiser goes on as if it had not stopped.

    Returns:
        A `Calibration`. With no optimiser it has the residuals, and the parameters' Monte Carlo
        errors. A fit that has not converged warns, and says why.

    Raises:
        FloatingPointError: if the model is not finite at the first guess, or after a step of an
            optimiser.
        ValueError: for a bad argument; or, with an optimiser, if the samples jump and Malliavin
            weights cannot allow for that.

    Example:
        `jm.calibrate(build, {"sigma": 0.3}, prices, key=key).params`
    """
    if resume is not None:
        checks.instance("resume", resume, Calibration, "calibrate")
    if optimizer is not None:
        if not (bounds is None and tol is None and executor is None):
            raise ValueError("bounds, tol and executor serve only a fit with no optimizer")
        if steps is None:
            raise TypeError("an optimizer needs steps, the number that it is to take")
        how = {"optimizer": optimizer, "steps": steps, "samples": samples, "unbiased": unbiased}
        return stochastic.descend(
            build, params, targets, weights, key=key, progress=progress, resume=resume, **how
        )
    if checks.choice("unbiased", unbiased, (False, True)):
        raise ValueError("unbiased=True needs an optimizer. With none, the bias is within tol.")
    if samples is not None and tol is not None:
        raise ValueError("give samples or tol, not both")
    steps = POLICY.calibration.steps if steps is None else checks.integer("steps", steps, 1)
    options = Options.checked(
        max_level=DEFAULT_MAX_LEVEL,
        max_cost=max_cost,
        max_time=None,
        executor=executor,
        safeguards=True,
    )._replace(changeable=())
    build, (layout, start) = checks.function("build", build), _start(params, resume)
    limits = _checked_bounds(layout, start, bounds)

    with Progress(progress) as bar:
        first = build(layout.unflatten(jnp.asarray(start)))
        check_sampler("the result of build(params)", first)
        kernel_of(first, 0)
        goal = Goal.checked(traits := first.traits(), targets, weights)
        tol = None if tol is None else of_the_value(traits, "tol", tol)
        model = FixedNoise(build, layout, first, concrete_key(first, key), executor, bar)
        batches = None
        if samples is not None:
            batches = tuple(math.ceil(n / model.size) for n in checked_samples(first, samples))
        fit = Fit(model, goal, start, limits, options, tol, batches, steps)
        result = _presented(fit, fit.solve(), resume)
    if not result.converged:
        checks.warn(f"The calibration did not converge. {result.message}")
    return result


def _start(params: PyTree, resume: Calibration | None) -> tuple[Layout, np.ndarray]:
    layout, start = Layout.of(params)
    if len(start) > MAX_PARAMETERS:
        raise ValueError(
            f"Gauss-Newton steps take at most {MAX_PARAMETERS} parameters, got {len(start):,}. "
            "Pass an optimizer from optax, such as optax.adam(0.01), and its steps."
        )
    if resume is None:
        return layout, start
    earlier, start = Layout.of(resume.params)
    if (earlier.names, earlier.shapes) != (layout.names, layout.shapes):
        raise ValueError("resume comes from other params")
    return layout, start


def _checked_bounds(layout: Layout, start: np.ndarray, bounds: PyTree) -> Bounds:
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be (lower, upper), each a number or a pytree like params")

    def side(given: PyTree, missing: float) -> np.ndarray:
        leaves = zip(layout.per_leaf("each of bounds", given, whole=False), layout.shapes)
        try:
            parts = [np.broadcast_to(missing if x is None else x, shape) for x, shape in leaves]
            return np.concatenate([part.ravel() for part in parts]).astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"each of bounds must be shaped like params: {error}") from None

    lower, upper = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    if (wrong := ~((lower <= start) & (start <= upper) & (lower < upper))).any():
        n = int(wrong.argmax())
        raise ValueError(
            f"{layout.entry_names()[n]} must start within its bounds, which must differ; got "
            f"{start[n]:g} and [{lower[n]:g}, {upper[n]:g}]"
        )
    return Bounds(lower, upper)


def _presented(fit: Fit, found: Found, resume: Calibration | None) -> Calibration:
    layout, traits = fit.model.layout, fit.model.traits
    leaves = lambda flat: (shaped(np.asarray(x), x.shape) for x in layout.pieces(flat))
    residuals = books.joined(found.values.value).ravel() - fit.targets
    return Calibration(
        params=layout.filled(leaves(found.params), others=True),
        losses=np.array([*(resume.losses if resume else ()), *fit.losses]),
        std_error=layout.filled(leaves(found.std_error)),
        bias=layout.filled(leaves(found.bias)),
        residuals=presented(residuals.reshape(traits.shape), traits.book),
        values=found.values,
        status=found.verdict.status,
        message=found.verdict.message,
        cost=fit.model.cost,
    )
