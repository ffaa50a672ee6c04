"""The scatter of earlier draws, from which a resumed run gets its mass matrix."""

import numpy as np
import pytest

from chainstop.samplers.sampling.mass_matrix import Scatter


def test_the_distance_between_modes_does_not_count():
    covariance = np.array([[1.0, 1.2], [1.2, 4.0]])
    x = np.random.default_rng(0).multivariate_normal([0, 0], covariance, size=(2, 5000))
    x[1] += 100
    scatter = Scatter.of(x)
    assert scatter.covariance == pytest.approx(covariance, rel=0.05)
    assert scatter.variance == pytest.approx([1, 4], rel=0.05)


def test_a_coordinate_that_never_moved_has_no_variance():
    x = np.random.default_rng(0).normal(size=(2, 30, 2))
    x[..., 1] = 0.1  # whose mean is rounded to another number
    scatter = Scatter.of(x)
    assert scatter.moved.tolist() == [True, False]
    assert scatter.variance[1] == 0


def test_few_draws_are_shrunk_toward_the_diagonal():
    x = np.random.default_rng(0).normal(size=(2, 100, 20))
    assert Scatter.of(x).shrinkage < 1e-6
    assert Scatter.of(x[:, :10]).shrinkage == 0.5
