"""Each kind of matrix, against the same arithmetic on dense tensors."""

import weakref

import numpy as np
import pytest
import torch

from ilap_torch.matrices import Batch, Factors, Jittered, OnPairs, Pairs, collected, truncated_sum
from ilap_torch.matrices._packed import gram

SHAPE = 3, 50, 6


@pytest.fixture(params=[24, 2**19], ids=["streamed", "held"])
def draw(request, monkeypatch):
    monkeypatch.setattr("ilap_torch.matrices._matrix._CPU_BLOCK", request.param)
    monkeypatch.setattr("ilap_torch.matrices._pairs._TILE", 7)
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def some_pairs(draw, above):
    """The pairs, and their mask. The second instance has none."""
    mask = draw(*SHAPE) > above
    mask[1] = False
    return Pairs(mask.flatten().nonzero()[:, 0], SHAPE), mask


@pytest.mark.parametrize("above", [0, 1.5, 9])
def test_products_of_sparse_matrices(draw, above):
    (pairs, mask), users, items = some_pairs(draw, above), draw(3, 50, 4), draw(3, 6, 4)
    for everywhere in (None, draw(3, 1, 1), draw(50, 6)):
        values = draw(*SHAPE) * mask
        sparse, dense = OnPairs(pairs, values[mask], everywhere), values + (0 if everywhere is None else everywhere)
        assert torch.allclose(sparse @ items, dense @ items)
        assert torch.allclose(sparse.mT @ users, dense.mT @ users)
        assert torch.allclose(sparse.mT.mT.sums(), dense.sum(2, keepdim=True))
    assert torch.allclose(pairs.dots(users, items), (users @ items.mT)[mask])
    lengths = pairs.row_lengths(), pairs.column_lengths()
    assert [each[..., 0].tolist() for each in lengths] == [mask.sum(2).tolist(), mask.sum(1).tolist()]


@pytest.mark.parametrize("rows", [range(50), range(9, 31), [40, 3, 3, 17, 18, 0], []])
def test_any_rows_of_a_formula(draw, rows):
    (pairs, mask), factors, other = some_pairs(draw, 0), Factors(draw(3, 50, 2), draw(3, 6, 2)), draw(*SHAPE)
    numbers, share, dense = draw(len(pairs)), draw(len(pairs)), factors.users @ factors.items.mT
    dense[mask] = numbers + share * dense[mask]
    dense = (2 * dense - other + 1).softmax(2)
    batch = (2 * factors.batch().patched(pairs, numbers, share) - other + 1).map(
        lambda block: block.softmax(1), by_rows=True
    )
    rows = torch.tensor(list(rows), dtype=torch.int64)
    for matrix, expected in zip(batch, dense, strict=True):
        assert torch.allclose(torch.cat(list(matrix.blocks(matrix.chunks(rows)))), expected[rows])
        assert torch.allclose(matrix.at(rows, rows % 6), expected[rows, rows % 6])


def test_jitter_is_the_same_at_every_reading(draw):
    values, noise = draw(1, 50, 6), draw(56)
    matrix = Jittered(Batch.of(values)[0], noise, torch.arange(49, -1, -1))
    for _ in range(2):
        assert torch.allclose(matrix.dense(), values[0] + noise[np.add.outer(range(49, -1, -1), range(6))])


def test_the_gram_matrix_of_many_like_rows_is_right_to_rounding():
    row, count = torch.tensor([0.7, 0.11, -0.33]), 200_001
    assert torch.allclose(gram(row.repeat(1, count, 1))[0], count * torch.outer(row, row), rtol=1e-5)


def test_truncation_is_the_leading_part_of_the_svd(draw):
    factors = Factors(draw(3, 50, 9), draw(3, 6, 9))
    left, singular, right = torch.linalg.svd(factors.users @ factors.items.mT, full_matrices=False)
    expected = left[..., :2] * singular[:, None, :2] @ right[:, :2]
    assert torch.allclose(truncated_sum([factors], 2).batch().dense(), expected, atol=1e-6)


@pytest.mark.parametrize("items", [3000, 100_000])
def test_a_sum_of_constant_terms_is_truncated_though_its_gram_matrix_rounds_one_way(items):
    values = torch.linspace(0.1, 0.9, 6)
    terms = [Factors(torch.ones(1, 4, 1), value.expand(1, items, 1)) for value in values]
    result = truncated_sum(terms, 1)
    assert torch.allclose(result.users @ result.items.mT, values.sum(), rtol=1e-2)


@pytest.mark.parametrize("rows", [0, 3, 4, 11])
def test_what_is_left_of_each_block_is_joined_and_not_kept(rows):
    whole = torch.arange(2.0 * rows).view(rows, 2)
    earlier = []

    def parts():
        for rows_of_block in whole.split(3):
            assert all(each() is None for each in earlier[:-1])
            part = rows_of_block.clone()
            earlier.append(weakref.ref(part))
            yield part

    assert torch.equal(collected(parts(), rows), whole)
