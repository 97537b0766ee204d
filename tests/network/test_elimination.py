import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu.network.elimination import Factor, SparseGaussian
from pmucal_gpu.network.fronts import NO_BUS


@given(st.integers(0, 2**32 - 1), st.integers(1, 400), st.integers(1, 120))
def test_marginals_equal_those_of_a_dense_inverse(seed, count, buses):
    rng = np.random.default_rng(seed)
    scopes = [rng.permutation(count)[: rng.integers(1, 5)] for _ in range(count // 2)]
    scopes += [np.array([variable]) for variable in range(count)]
    # One more variable is in them all.
    scopes, count = [np.append(scope, count) for scope in scopes], count + 1
    factors = [Factor(scope, rng.normal(size=(2, len(scope))), rng.normal(size=2)) for scope in scopes]
    precision, shift = rng.uniform(0.1, 2, count), rng.normal(size=count)
    bus_of = np.append(rng.integers(0, buses, count - 1), NO_BUS)

    found = SparseGaussian(factors, bus_of).solve(precision, shift, with_covariances=True)

    dense, pull = np.diag(precision), shift.copy()
    for factor in factors:
        dense[np.ix_(factor.variables, factor.variables)] += factor.rows.T @ factor.rows
        pull[factor.variables] += factor.rows.T @ factor.target
    covariance = np.linalg.inv(dense)
    np.testing.assert_allclose(found.mean, covariance @ pull, atol=1e-9)
    np.testing.assert_allclose(found.variance, covariance.diagonal(), atol=1e-9)
    for position, scope in enumerate(scopes):
        np.testing.assert_allclose(found.covariances[position], covariance[np.ix_(scope, scope)], atol=1e-9)
