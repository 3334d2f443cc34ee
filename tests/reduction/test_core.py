"""The operator, the basis and the growth loop that all reductions share."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg

from bromwich import _core
from bromwich.linalg.operator import Operator, linearised
from bromwich.reduction.basis import Basis
from bromwich.reduction.growth import Schedule, grow


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["real", "complex", "metric"])
def test_a_basis_is_orthonormal_and_holds_graded_blocks(kind, order):
    rng, n = np.random.default_rng(0), 200
    weights = rng.uniform(1, 100, n) if kind == "metric" else np.ones(n)
    basis = Basis(n, complex if kind == "complex" else float, lambda rows: rows * weights)
    for _ in range(6):
        block = rng.standard_normal((8, n)) + (kind == "complex" and 1j) * rng.random((8, n))
        block = rng.standard_normal((8, 8)) @ (np.geomspace(1, 1e-11, 8)[:, None] * block)
        block += rng.standard_normal((8, basis.size)) @ basis.vectors
        coordinates = basis.absorb(block.copy(order), 1e-13)
        assert np.abs(coordinates @ basis.vectors - block).max() < 1e-12
    V = basis.vectors
    assert basis.size == 48
    assert np.abs((V * weights) @ V.T.conj() - np.eye(48)).max() < 1e-14


def test_a_basis_takes_the_strongest_directions_first_and_drops_the_weak():
    U, V = (np.linalg.qr(np.random.default_rng(1).random((n, 5)))[0] for n in (5, 50))
    block = (U * [1, 0.1, 0.01, 1e-3, 1e-4]) @ V.T
    for options, count in [({"floor": 3e-3}, 3), ({"floor": 0, "share": 0.05}, 2)]:
        basis = Basis(50)
        basis.absorb(block.copy(), **options)
        assert np.allclose(np.abs(basis.vectors @ V), np.eye(5)[:count], atol=1e-9)
    assert basis.absorb(block.copy(), 0, most=1).shape == (5, 3)


def test_a_basis_stops_at_the_whole_space():
    basis = Basis(4)
    basis.absorb(np.random.default_rng(0).random((9, 4)), 0)
    basis.absorb(np.ones((1, 4)), 0)
    assert np.allclose(basis.vectors @ basis.vectors.T, np.eye(4))


def test_a_nearly_full_basis_keeps_what_is_new_after_a_partial_pass():
    basis, rows = Basis(4), np.array([[9.0, 0, 0, 0], [0, 0, 0, 1]])
    basis.append(np.eye(4)[:3])
    np.testing.assert_allclose(basis.absorb(rows.copy(), 1e-14, first=2) @ basis.vectors, rows)


def test_a_projected_operator_interpolates_and_linearises():
    rng, z = np.random.default_rng(2), 0.3 + 2j
    operator, b = Operator.in_powers(rng.standard_normal((3, 12, 12))), rng.standard_normal(12)
    x = np.linalg.solve(operator.at(z), b)
    assert np.allclose(operator.times(z, x), b)
    rows = scipy.linalg.orth(np.c_[x.real, x.imag]).T
    E, A = linearised(operator.projected(rows).coefficients())
    assert np.allclose(np.linalg.solve(z * E - A, np.r_[0, 0, rows @ b])[:2] @ rows, x)


@dataclass
class Counter:
    room: int
    steps: int = 0

    def extend(self, steps, hint):
        self.steps = min(steps, self.room)


def grown(errors, room=10**6, steps=0, **options):
    counter, checks = Counter(room, steps), []

    def judge():
        checks.append(counter.steps)
        return errors(counter.steps), None

    return grow(counter, judge, Schedule(10, 1000, growth=1.0, **options), None), checks


def test_growth_goes_straight_to_where_a_geometric_error_is_met():
    assert grown(lambda steps: 2.0 ** (70 - steps), aim=0.4) == (True, [10, 20, 40, 71])
    assert grown(lambda steps: 2.0 ** (70 - steps), steps=90) == (True, [90])


def test_growth_ends_when_it_is_stuck_spent_or_hopeless():
    assert grown(lambda steps: 2.0, room=30) == (False, [10, 20, 30])
    assert grown(lambda steps: np.nan)[1][-1] == 1000
    slow_and_fast = grown(lambda steps: np.array([1e9 / steps**0.01, 50 / steps]), patience=2)
    assert not slow_and_fast[0] and 50 <= slow_and_fast[1][-1] < 60


@pytest.mark.parametrize(("little", "full_passes"), [(np.inf, 1), (0.0, 2)])
@pytest.mark.parametrize(("height", "count", "length"), [(2, 0, 5), (1, 4, 7), (9, 170, 6151)])
def test_passes_over_a_basis(height, count, length, little, full_passes):
    draw = np.random.default_rng(0).standard_normal
    rows, (states, duals) = draw((height, length)), draw((2, count, length)) / np.sqrt(length)
    exact, squares = rows, []
    for first in (-3, *[0] * full_passes):
        overlaps = exact @ states[first:].T
        exact = exact - overlaps @ duals[first:]
        squares.append(np.sum(overlaps**2, axis=1))
    expected = rows @ states.T, exact, squares[-1], np.max(squares, axis=0)
    for found, right in zip(
        _core.take_outside(rows, states, duals, 3, little, 2), expected, strict=True
    ):
        np.testing.assert_allclose(found, right, atol=1e-10)
    np.testing.assert_allclose(_core.mixed(overlaps, duals, 2), overlaps @ duals, atol=1e-12)
