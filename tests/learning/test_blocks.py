"""One side's problems, against SciPy's general constrained optimiser."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from ilap_torch.learning import Precision
from ilap_torch.learning.ilap import Ellipsoid, Gradient, Preconditioned, UnitBall, UnitEntries
from tests.support import on_pairs

USERS, ITEMS, RANK = 3, 6, 3
OPTIMIZERS = [Preconditioned(), Gradient(12)]


@pytest.fixture(params=[0, 1, 2])
def draw(request):
    rng = np.random.default_rng(request.param)
    return lambda *shape: torch.tensor(rng.normal(size=shape))


@pytest.fixture
def precision(draw):
    return Precision(on_pairs(0.3 + 3 * draw(1, USERS, ITEMS).abs()), draw(1, ITEMS, RANK))


def norms(precision, rows):
    """Each row's empirical norm, from the paper's definition."""
    return (precision.weights.to_dense()[0].numpy() * (rows @ precision.partners[0].numpy().T) ** 2).sum(axis=1)


def inside(region):
    def room(rows):
        used = norms(region.precision, rows - region.centre[0].numpy())
        return region.radius.item() - (used.sum() if region.shared else used)

    return room


def slsqp(objective, *constraints, start=None):
    def shaped(function):
        return lambda flat: function(flat.reshape(USERS, RANK))

    start = np.zeros(USERS * RANK) if start is None else start.numpy().ravel()
    rules = [{"type": "ineq", "fun": shaped(constraint)} for constraint in constraints]
    result = minimize(
        shaped(objective), start, method="SLSQP", constraints=rules, options={"ftol": 1e-12, "maxiter": 500}
    )
    return result.x.reshape(USERS, RANK)


def region_around(precision, centre, shared, radius=2.0):
    return Ellipsoid(precision, centre, torch.full((1, 1, 1), radius, dtype=centre.dtype), shared)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gram_and_leverages_by_hand(dtype):
    precision = Precision(
        on_pairs(torch.tensor([[[1, 2, 1]]], dtype=dtype)), torch.tensor([[[1, 0], [0, 1], [1, 1]]], dtype=dtype)
    )
    assert precision.gram[0, 0].numpy() == pytest.approx(np.array([[2, 1], [1, 3]]), rel=1e-4)
    assert precision.leverages.batch().dense()[0, 0].numpy() == pytest.approx([3 / 5, 2 / 5, 3 / 5], rel=1e-4)


@pytest.mark.parametrize("block", [20, 2**19])
def test_solves_draws_and_inverses_are_those_of_numpy(monkeypatch, draw, block):
    monkeypatch.setattr("ilap_torch.matrices._matrix._CPU_BLOCK", block)
    monkeypatch.setattr("ilap_torch.matrices._pairs._TILE", 3)
    weights, partners, rows = draw(2, 61, 7).abs(), draw(2, 7, 4), draw(2, 61, 4)
    precision = Precision(on_pairs(weights), partners, torch.eye(4).expand(2, 4, 4).double())
    gram = np.einsum("bui,bir,bis->burs", weights, partners, partners) + np.eye(4)
    assert precision.solve(rows).numpy() == pytest.approx(np.linalg.solve(gram, rows.numpy()[..., None])[..., 0])
    assert precision.sample(rows).numpy() == pytest.approx(
        np.linalg.solve(np.linalg.cholesky(gram).mT, rows.numpy()[..., None])[..., 0]
    )
    assert precision.mean_inverse().numpy() == pytest.approx(np.linalg.inv(gram).mean(1))


def test_dependent_features_factorise_and_nan_stays_nan():
    features = torch.randn(1, 30, 2, generator=torch.Generator().manual_seed(0)).repeat(1, 1, 3)
    features[..., 5] = 0
    weights = torch.ones(1, 2, 30)
    weights[0, 1, 0] = torch.nan
    solved = Precision(on_pairs(weights), features).solve(features[:, :2])
    assert solved[0, 0].isfinite().all()
    assert solved[0, 1].isnan().all()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("distance", [0.01, 1, 20])
def test_projections(precision, draw, shared, distance):
    region = region_around(precision, draw(1, USERS, RANK), shared)
    point = region.centre + distance * draw(1, USERS, RANK)
    far = point[0].numpy()
    scale = max(distance, 1) ** 2
    weighted = slsqp(lambda rows: norms(precision, rows - far).sum() / scale, inside(region), start=region.centre)
    assert region.project(point)[0].numpy() == pytest.approx(weighted, abs=1e-3)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("shared", [False, True])
def test_ascent(precision, draw, optimizer, shared):
    region, gradient = region_around(precision, draw(1, USERS, RANK), shared), draw(1, USERS, RANK)
    best = slsqp(lambda rows: -(rows * gradient[0].numpy()).sum(), inside(region), start=region.centre)
    assert optimizer.maximise(region, gradient, region.centre)[0].numpy() == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("block", [200, 2**19])
@pytest.mark.parametrize("shared", [False, True])
def test_any_number_of_steps_lands_in_the_set_and_more_near_the_direct_solution(
    monkeypatch, draw, shared, block, dtype
):
    monkeypatch.setattr("ilap_torch.matrices._matrix._CPU_BLOCK", block)
    monkeypatch.setattr("ilap_torch.matrices._pairs._TILE", 3)
    shapes = (2, 40, 15), (2, 15, 8), (2, 40, 8), (2, 40, 8), (2, 40, 8)
    weights, partners, centre, gradient, elsewhere = (draw(*shape).to(dtype) for shape in shapes)
    weights = 0.1 + weights**2
    region = Ellipsoid(Precision(on_pairs(weights), partners), centre, torch.full((2, 1, 1), 2, dtype=dtype), shared)
    grams = np.einsum("bui,bir,bis->burs", weights, partners, partners, dtype=float)
    direct = np.linalg.solve(grams, gradient.numpy()[..., None])[..., 0]

    def squared_lengths(offsets):
        lengths = np.einsum("bur,burs,bus->bu", offsets, grams, offsets)[..., None]
        return lengths.sum(1, keepdims=True) if shared else lengths

    start = region.project(centre + 9 * elsewhere)
    assert squared_lengths((start - centre).numpy()) == pytest.approx(2, rel=1e-3)
    gains, misses = [(gradient * start).sum().item()], []
    for steps in (1, 2, 4, 20):
        raised = Gradient(steps).maximise(region, gradient, start)
        fitted = Gradient(steps).minimise(region.precision, gradient, start).numpy()
        assert squared_lengths((raised - centre).numpy()) == pytest.approx(2, rel=1e-3)
        gains.append((gradient * raised).sum().item())
        misses.append(squared_lengths(fitted - direct).sum())
    assert np.diff(gains).min() > 0 > np.diff(misses).max()
    assert fitted == pytest.approx(direct, rel=2e-3, abs=2e-3)
    assert (raised - centre).numpy() == pytest.approx(direct * np.sqrt(2 / squared_lengths(direct)), abs=2e-3)


@pytest.mark.parametrize("optimizer", [*OPTIMIZERS, UnitBall(), UnitEntries(20)])
def test_no_gradient_or_no_radius_means_no_move(precision, draw, optimizer):
    centre, gradient = 0.05 * draw(1, USERS, RANK), draw(1, USERS, RANK)
    for radius, pull in ((1.0, 0), (0.0, 1)):
        moved = optimizer.maximise(region_around(precision, centre, False, radius), pull * gradient, centre)
        assert moved.numpy() == pytest.approx(centre.numpy(), abs=1e-6)


@pytest.mark.parametrize("entries", [False, True])
def test_bounded_optimizers(precision, draw, entries):
    partners = precision.partners[0].numpy()
    optimizer, tolerance = (UnitEntries(3000), 5e-3) if entries else (UnitBall(), 1e-4)

    def bounded(rows):
        return 1 - ((rows @ partners.T) ** 2).ravel() if entries else 1 - (rows**2).sum(axis=1)

    moments, zero = 12 * draw(1, USERS, RANK), torch.zeros(1, USERS, RANK, dtype=torch.float64)
    best = slsqp(lambda rows: norms(precision, rows).sum() / 2 - (rows * moments[0].numpy()).sum(), bounded)
    fitted = optimizer.minimise(precision, moments, zero)
    assert bounded(best).min() < 1e-6, "the bound must bite"
    assert fitted[0].numpy() == pytest.approx(best, abs=tolerance)

    region, gradient = region_around(precision, fitted, shared=entries, radius=6.0), draw(1, USERS, RANK)
    best = slsqp(lambda rows: -(rows * gradient[0].numpy()).sum(), inside(region), bounded, start=fitted)
    raised = optimizer.maximise(region, gradient, fitted)[0].numpy()
    assert raised == pytest.approx(best, abs=tolerance)
    assert min(np.min(inside(region)(raised)), bounded(raised).min()) > -1e-6
