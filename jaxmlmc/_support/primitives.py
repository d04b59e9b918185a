"""What we know of JAX's primitives. Every analysis of a trace reads this one table.

A primitive that is not listed has no properties. So it may jump, mix its entries, give NaN and be
dear, which is the cautious answer to each question.
"""

import enum


class Is(enum.Flag):
    """The properties of a primitive."""

    UNKNOWN = 0
    SMOOTH = enum.auto()  # wherever it is finite. One that holds programs is as smooth as they are.
    KINKED = enum.auto()  # continuous, but its derivative jumps
    STEPPED = enum.auto()  # constant between its jumps
    BROKEN = enum.auto()  # it jumps, and may also move in between
    ELEMENTWISE = enum.auto()  # entry i of the result comes from entry i of each operand
    LINEAR = enum.auto()  # it picks entries or adds them up
    REARRANGING = enum.auto()  # each entry of the result is a fixed entry of an operand
    TOTAL = enum.auto()  # only overflow can make it give NaN
    SUPERLINEAR = enum.auto()  # it may grow faster than its operand
    CHEAP = enum.auto()  # about one arithmetic operation for each entry
    FREE = enum.auto()  # none


_ARITHMETIC = Is.ELEMENTWISE | Is.SMOOTH
_MOVE = Is.SMOOTH | Is.LINEAR | Is.REARRANGING
_ROWS = {
    "add add_any mul neg sub": _ARITHMETIC | Is.TOTAL | Is.CHEAP,
    "convert_element_type copy": _ARITHMETIC | Is.TOTAL | Is.FREE,
    "integer_pow square": _ARITHMETIC | Is.TOTAL | Is.CHEAP | Is.SUPERLINEAR,
    "and not or": _ARITHMETIC | Is.CHEAP,
    "select_n": _ARITHMETIC | Is.CHEAP | Is.LINEAR,
    "cos sin tanh": _ARITHMETIC | Is.TOTAL,
    "exp": _ARITHMETIC | Is.TOTAL | Is.SUPERLINEAR,
    "cosh exp2 expm1 pow sinh": _ARITHMETIC | Is.SUPERLINEAR,
    "atan cbrt div erf erf_inv erfc log log1p logistic rsqrt sqrt tan": _ARITHMETIC,
    "abs max min": Is.ELEMENTWISE | Is.KINKED | Is.TOTAL | Is.CHEAP,
    "clamp": Is.ELEMENTWISE | Is.KINKED,
    "eq ge gt le lt ne": Is.ELEMENTWISE | Is.STEPPED | Is.CHEAP,
    "is_finite sign": Is.ELEMENTWISE | Is.STEPPED,
    "atan2": Is.ELEMENTWISE | Is.BROKEN,
    "xor": Is.ELEMENTWISE,
    "argmax argmin ceil floor round": Is.STEPPED,
    # Later releases of JAX hide `searchsorted` in a high-level primitive.
    "call_hi_primitive pure_callback rem": Is.BROKEN,
    "cummax cummin sort": Is.KINKED,
    "reduce_max reduce_min": Is.KINKED | Is.CHEAP,
    "broadcast_in_dim reshape slice squeeze stack": _MOVE | Is.TOTAL | Is.FREE,
    "concatenate": _MOVE | Is.TOTAL | Is.CHEAP,
    "transpose unstack": _MOVE,
    "reduce_sum": Is.SMOOTH | Is.LINEAR | Is.TOTAL | Is.CHEAP,
    "cumsum dynamic_slice dynamic_update_slice gather pad rev scatter scatter-add split": (
        Is.SMOOTH | Is.LINEAR
    ),
    "complex conj imag real": Is.SMOOTH | Is.LINEAR | Is.TOTAL | Is.CHEAP,  # over the reals
    "dot_general": Is.SMOOTH | Is.TOTAL,
    """acos acosh asin asinh atanh bessel_i0e bessel_i1e call cholesky cond
    conv_general_dilated cumlogsumexp cumprod custom_jvp custom_linear_solve custom_vjp device_put
    digamma fft igamma igammac iota lgamma name optimization_barrier polygamma random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_or reduce_prod scan
    stop_gradient tile triangular_solve while""": Is.SMOOTH,
}
_TABLE = {name: found for names, found in _ROWS.items() for name in names.split()}


def is_a(name: str, wanted: Is) -> bool:
    """Whether the primitive of this name has any of the `wanted` properties."""
    return bool(_TABLE.get(name, Is.UNKNOWN) & wanted)
