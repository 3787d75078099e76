"""Linear expressions that add and compare, and SciPy's HiGHS to solve them."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp


class Linear:
    """Coefficients by column. The key None holds the constant."""

    # NumPy's numbers then leave their products with this to it.
    __array_ufunc__ = None

    def __init__(self, terms):
        self.terms = terms

    def __add__(self, other):
        return total([self, other])

    def __mul__(self, factor):
        return Linear({key: factor * value for key, value in self.terms.items()} if factor else {})

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return other + -1 * self


def total(parts):
    terms = {}
    for part in parts:
        for key, value in part.terms.items() if isinstance(part, Linear) else [(None, part)]:
            terms[key] = terms.get(key, 0.0) + value
    return Linear(terms)


class Milp:
    def __init__(self):
        self._columns, self._rows = [], []

    def variable(self, lower=-np.inf, upper=np.inf, whole=False):
        self._columns.append((lower, upper, whole))
        return Linear({len(self._columns) - 1: 1.0})

    def binary(self):
        return self.variable(0, 1, whole=True)

    def at_most(self, left, right):
        if not (np.isscalar(right) and right == np.inf):
            self._rows.append((total([left, -1 * right]), -np.inf))

    def equal(self, left, right):
        self._rows.append((total([left, -1 * right]), 0.0))

    def between(self, lower, value, upper):
        self.at_most(lower, value)
        self.at_most(value, upper)

    def times(self, value, switch, most):
        """The product of a value within +-most and a switch, which is a binary or a number."""
        if not isinstance(switch, Linear):
            return value * switch
        product = self.variable()
        self.between(-most * switch, product, most * switch)
        self.between(-most * (1 - switch), product - value, most * (1 - switch))
        return product

    def cvar(self, outcomes, chances, level):
        """At least the CVaR, and equal to it where that is of use."""
        threshold, excess = self.variable(), [self.variable(0) for _ in outcomes]
        for outcome, above in zip(outcomes, excess):
            self.at_most(outcome, threshold + above)
        return threshold + total(above * (chance / (1 - level)) for above, chance in zip(excess, chances))

    def _matrix(self, expressions):
        """With the constants in the last column."""
        last = len(self._columns)
        entries = [
            (row, last if key is None else key, value)
            for row, expression in enumerate(expressions)
            for key, value in expression.terms.items()
        ]
        rows, columns, values = zip(*entries)
        assert np.isfinite(values).all()
        return sp.csr_matrix((values, (rows, columns)), shape=(len(expressions), last + 1))

    def minimise(self, objective):
        """Whether there is an optimum. `value` then gives any expression at it."""
        lower, upper, whole = np.array([*self._columns, (1, 1, False)], dtype=float).T
        expressions, least = zip(*self._rows)
        rows = LinearConstraint(self._matrix(expressions), least, 0.0)
        cost = self._matrix([objective]).toarray()[0]
        result = milp(
            cost,
            constraints=rows,
            integrality=whole,
            bounds=Bounds(lower, upper),
            options={"mip_rel_gap": 1e-9},
        )
        if result.status == 2:
            return False
        assert result.status == 0, result.message
        # A switch within HiGHS's tolerance of 0 can still let a little through a large coefficient.
        lower[whole > 0] = upper[whole > 0] = result.x[whole > 0].round()
        exact = milp(cost, constraints=rows, bounds=Bounds(lower, upper))
        assert exact.status == 0 and np.isclose(exact.fun, result.fun, rtol=1e-6), (exact, result.fun)
        self._solution = exact.x
        return True

    def value(self, expression):
        terms = total([expression]).terms
        return sum(value * self._solution[-1 if key is None else key] for key, value in terms.items())
