"""One update of an optimiser, on a function that needs no solve."""

import numpy as np
import optax

from qpjax.design._evaluate import Point
from qpjax.design._step import Stepper, _is_same
from qpjax.design._variables import Variables


def test_a_line_search_finds_each_point_that_it_asked_for():
    """XLA may compute a trial point twice, with different rounding, and then a table of points is never complete."""
    stepper, rng = Stepper(optax.lbfgs(), Variables(np.ones(3, complex), None)), np.random.default_rng(0)
    for _ in range(20):
        start, curvatures = rng.normal(size=6), 10 ** rng.uniform(0, 2, 6)
        at = lambda x, c=curvatures, low=start + 0.05: Point(x, merit=c @ (x - low) ** 2, gradient=2 * c * (x - low))
        assert stepper.step(stepper.initial(start), at(start), at).point.merit < at(start).merit


def test_an_infinite_point_is_the_same_as_no_other():
    points = np.array([[np.inf, 1.0], [2.0, 1.0]])
    assert _is_same(points, points[1], np.zeros(2)).tolist() == [False, True]
