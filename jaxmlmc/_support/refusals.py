"""Values that must not be differentiated, because the derivative would be silently wrong."""

import jax

from jaxmlmc._support.types import Function, PyTree


def refusing_derivatives(error: type[Exception], message: str) -> Function:
    """An identity function on pytrees, which raises this error if JAX differentiates it."""

    @jax.custom_jvp
    def identity(values: PyTree) -> PyTree:
        return values

    @identity.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise error(message)

    return identity
