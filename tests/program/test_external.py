"""A function with hand-written derivatives behaves like the same equation written out."""

import numpy as np
from support import assert_derivatives_match_finite_differences

from equicon.program import Index, Parameter, Program, System, data, exp, external
from equicon.solvers import optimize

GROUPS = np.array([0, 0, 0, 1, 1])
USED = np.array([[1, 1, 1], [1, 1, 0]])


class Coupling:
    """Within a market, y_j = b x_j Σ_k x_k."""

    def value(self, x, b):
        return b[:, None] * x * (USED * x).sum(1, keepdims=True)

    def jacobians(self, x, b):
        total = (USED * x).sum(1, keepdims=True)
        in_x = (total[..., None] * np.eye(3) + x[..., None]) * USED[:, None]
        return b[:, None, None] * in_x, x * total

    def hessians(self, weights, x, b):
        half = (weights * USED)[:, :, None] * USED[:, None]
        both = half + half.transpose(0, 2, 1)
        return {(0, 0): b[:, None, None] * both, (0, 1): (both @ x[..., None])[..., 0]}


def build(by_hand):
    program, market = Program(), Index("market", 2)
    product = Index("product", 5, within=market, groups=GROUPS)
    b = exp(program.parameter(Parameter("b", -1.0)))
    x = program.unknown("x", over=product, start=0.5)
    if by_hand:
        y = external(Coupling(), [(x**2, product), (b, ())], result=product, batch=market)
    else:
        y = b * x**2 * (x**2).sum(product)
    program.constrain("x", determines=x, equation=x + y == data([1, 2, 3, 2, 1], product))
    program.minimize_squares(x - 0.8)
    return program


def test_derivatives():
    assert_derivatives_match_finite_differences(build(True))


def test_same_optimum_as_the_written_equation():
    expected = optimize(System(build(False)), "nfxp")
    for method in ("mpec", "nfxp"):
        found = optimize(System(build(True)), method)
        assert found.converged
        np.testing.assert_allclose(found.x, expected.x, atol=1e-7)
