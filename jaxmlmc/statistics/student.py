"""Student's quantile. Importing SciPy's takes longer than a typical run."""

from statistics import NormalDist

from jaxmlmc._support import checks


def standard_errors_for(confidence: float, replicates: int) -> float:
    """The half-width of an interval, whose variance comes from so many replicates or from none."""
    if not 0 < checks.floats("confidence", confidence, 0) < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, got {confidence!r}")
    quantile = NormalDist().inv_cdf((1 + confidence) / 2)
    return student(quantile, replicates - 1) if replicates else quantile


def student(z: float, degrees: int) -> float:
    """The quantile at the chance whose normal quantile is z, by Fisher's series in 1 / degrees.

    For 31 degrees it is right to 1e-6 at 95%, and to 1e-4 of itself at 1 - 1e-6.
    """
    s = z * z
    terms = (
        1,
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * sum(term / degrees**n for n, term in enumerate(terms))
