import jax
import numpy as np

from jaxmlmc._backend import series


def test_the_logarithm_is_accurate_up_to_one():
    x = np.r_[2 ** np.linspace(-126, 0, 100_001), 1 - np.arange(1000) * 2.0**-24].astype(np.float32)
    np.testing.assert_allclose(jax.jit(series.log)(x), np.log(x.astype(float)), rtol=2e-7)


def test_the_circle_is_accurate_and_has_no_bias_in_its_radius():
    x = np.linspace(-1, 1, 100_001, dtype=np.float32)
    cosine, sine = np.array(jax.jit(series.cosine_and_sine)(x), float)
    np.testing.assert_allclose(cosine + 1j * sine, np.exp(1j * np.pi * x.astype(float)), atol=1e-6)
    assert abs(np.mean(cosine**2 + sine**2) - 1) < 2e-7
