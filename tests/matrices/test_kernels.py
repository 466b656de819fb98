"""Large matrices' operations against NumPy: compiled for float32, and as defined in torch for float64."""

import numpy as np
import pytest
import torch

from ilap_torch.matrices import Factors, Jittered, OnPairs, Pairs, UcbFormula, Variance, upper_bounds

pytestmark = pytest.mark.usefixtures("threads")


@pytest.fixture(params=[torch.float32, torch.float64])
def markets(request, monkeypatch):
    """For each: the pairs, their mask, and a source of positive numbers. The second instance has no pairs."""
    monkeypatch.setattr("ilap_torch.matrices._pairs._TILE", 7)

    def market(seed):
        rng = np.random.default_rng(seed)
        shape = 3, rng.integers(40, 120), rng.integers(1, rng.choice([6, 110]))
        monkeypatch.setattr("ilap_torch.matrices._matrix._CPU_BLOCK", int(rng.integers(1, 40) * shape[2]))
        mask = rng.random(shape) < rng.choice([0.02, 0.4])
        mask[1] = False
        pairs = Pairs(torch.tensor(np.flatnonzero(mask)), shape)
        return pairs, mask, lambda *shape: torch.tensor(rng.random(shape), dtype=request.param)

    return map(market, range(12))


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-5, atol=2e-5)


def test_upper_confidence_bounds(markets):
    for number, (pairs, mask, draw) in enumerate(markets):
        (_, users, items), rank = mask.shape, [0, 1, 5, 18][number % 4]
        factors, numbers, shrinkage = (
            Factors(draw(3, users, 17), draw(3, items, 17) / 4),
            draw(len(pairs)),
            draw(len(pairs)),
        )
        sides = draw(3, users, 3), draw(3, items, 3), draw(3, users, rank), draw(3, items, rank * (rank + 1) // 2) / 9
        residual, bonus, sharpness = draw(3, 1, 1), draw(1, items), [0, 0.25, 0.5, 0.7][number // 3]
        deviation = Variance(*sides).deviations(residual, pairs, shrinkage)
        formula = UcbFormula(0.3, 0.1, sharpness, 0.5, [1.5, np.inf][number % 2], 0.2, bonus, growth=0.4)
        bounds = upper_bounds([formula] * 3, factors.batch().patched(pairs, numbers), deviation)

        own, theirs, rows, forms = (each.double().numpy() for each in sides)
        first, second = np.triu_indices(rank)
        variance, kept = own @ theirs.mT + (rows[..., first] * rows[..., second]) @ forms.mT, np.ones(mask.shape)
        mean = factors.users.numpy() @ factors.items.numpy().mT
        mean[mask], kept[mask] = numbers, shrinkage
        root = np.sqrt(kept**2 * (variance + residual.numpy()) + kept * (1 - kept) * residual.numpy())
        sharp = root * (root / root.mean(2, keepdims=True)) ** sharpness
        expected = (
            mean + np.minimum(0.3 * sharp, 0.5 * np.maximum(formula.top - mean, 0.2)) + 0.1 * sharp + bonus.numpy()
        )
        expected += 0.4 * sharp**2
        chosen = (draw(70) * users).long()
        for instance, matrix in enumerate(bounds):
            assert bool(matrix._compiled) == (matrix.dtype == torch.float32 and sharpness != 0.7)
            close(torch.cat(list(matrix.blocks(matrix.chunks(chosen)))), expected[instance, chosen])
            close(deviation[instance].at(chosen, chosen % items), root[instance, chosen, chosen % items])
        close(deviation.dense(), root)

        of_users = (own @ theirs.mT).mean(2, keepdims=True)
        rough = of_users + (variance - of_users)[:, chosen].mean(1, keepdims=True)
        expected = (kept**2 * rough + kept * residual.numpy()).clip(0)
        close(deviation.averaged(chosen).dense().square(), expected)


def test_jittered_products(markets):
    for _, mask, draw in markets:
        _, users, items = mask.shape
        factors, noise, starts = (
            Factors(draw(1, users, 5), draw(1, items, 5)),
            draw(users + items),
            draw(users).argsort(),
        )
        expected = factors.users[0] @ factors.items[0].T + noise[starts[:, None] + torch.arange(items)]
        close(Jittered(factors.batch()[0], noise, starts).dense(), expected)


def test_sums_and_broadcasts(markets):
    for pairs, mask, draw in markets:
        dense, by_row, by_column = (
            draw(*mask.shape).numpy() * mask,
            draw(3, mask.shape[1], 1),
            draw(3, mask.shape[2], 1),
        )
        matrix = OnPairs(pairs, torch.tensor(dense[mask]))
        close(matrix.sums()[..., 0], dense.sum(2))
        close(matrix.mT.sums()[..., 0], dense.sum(1))
        close(matrix.mT @ by_row, dense.mT @ by_row.numpy())
        close(pairs.column_lengths()[..., 0], mask.sum(1))
        close(pairs.of_rows(by_row) + pairs.of_columns(by_column), (by_row + by_column.mT).numpy()[mask])
        squares, totals = pairs.map(lambda part, numbers: [numbers**2, part.totals(numbers)], matrix.numbers)
        close(squares, dense[mask] ** 2)
        close(totals.flatten(), dense.sum((1, 2)))


def test_finding_keys_in_any_order(markets):
    for pairs, mask, draw in markets:
        keys = (draw(300) * mask.size).long()
        for wanted in (keys, keys.sort().values, keys[:9].sort().values, torch.tensor([mask.size - 1, 0, 0])):
            found = pairs.find(wanted)
            assert found.places.tolist() == np.searchsorted(pairs.keys.numpy(), wanted.numpy()).tolist()
            assert (~found.absent).tolist() == mask.ravel()[wanted.numpy()].tolist()


def test_merging_and_carrying(markets):
    for pairs, mask, draw in markets:
        old, new = (draw(mask.size).sub(0.2).clamp(min=0).numpy() for _ in range(2))
        mask, given = mask.ravel(), (draw(mask.size) < draw(1) ** 3).numpy()
        keys, numbers = torch.tensor(np.flatnonzero(given)), torch.tensor(old[mask])
        merged = pairs.merged(pairs.find(keys), (pairs.keys, numbers), (keys, torch.tensor(new[given])))
        assert merged[0].tolist() == np.flatnonzero(mask | given).tolist()
        assert merged[1].tolist() == np.where(given, new, old)[mask | given].tolist()
        carried = pairs.carry(numbers, Pairs(keys, pairs.shape), torch.tensor(new[given]))
        assert carried.tolist() == np.where(mask, old, new)[given].tolist()
