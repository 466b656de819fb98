"""What can be checked about a GPU without one. Each check is also shown a planted mistake."""

import re
from dataclasses import replace
from functools import cache, partial
from importlib.resources import files
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from benchmarks.stand_in import DeviceSpy, aten

from ilap_torch import Limit, Provider, solve_market
from ilap_torch.learning import Precision
from ilap_torch.learning._cholesky import Cholesky
from ilap_torch.market import Allocation, Cleared, Market, Traffic, clear, require_feasible
from ilap_torch.market.back_ends import FLOW
from ilap_torch.market.estimate import Candidates
from ilap_torch.matrices import Dense, Product
from ilap_torch.policies import ALGORITHMS, Agent, ContextualModel, CxIlap, Problem, RevenuePricing, build_pricing
from ilap_torch.simulation import Group, MarketRule, compare
from tests.support import LargestArray, built, make_group, offers_on, on_pairs, play, streamed

# The spy is slow.
pytestmark = pytest.mark.usefixtures("few_sweeps")
CPU = torch.device("cpu")
NO_TRADE = Cleared(Allocation(np.zeros(0, dtype=int), np.zeros(0, dtype=int)), np.zeros(12), warm_start=np.zeros(12))
VARIANTS = [
    (algorithm, {"steps": 2, **options})
    for algorithm in ("cx_ilap", "lr_ilap")
    for options in ({"optimizer": "gradient", "search": "alternate"}, {"bounded": True}, {"initial_estimate": 0.5})
]


def small_group(algorithm, options=None, demand=1):
    rule = MarketRule(dynamic=True, activity=0.8, demand=demand)
    return make_group(algorithm, (24, 12), rule=rule, warm=0.5, options=options, noise=None, dtype=torch.float32)


def spied_round(algorithm, options=None, demand=1):
    """The second round of a whole group: markets, offers, feedback and metrics."""
    group = small_group(algorithm, options, demand)
    with DeviceSpy():
        group.to("meta").play(1)
    with DeviceSpy() as spy:
        spy.rows = group.play(2).rows
    return spy


def spied_learning(algorithm, options=None):
    """Everything but the clearing, whose steps depend on the values."""
    with mock.patch("ilap_torch.market._rounds.clear", lambda *_, **__: NO_TRADE):
        return spied_round(algorithm, options)


def crossings(spy):
    return len(spy.reads), len(spy.writes), spy.waits + spy.sizings


@cache
def kernels():
    """torch's own table of which backends implement each operation."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


def missing_on(backend, spy):
    if backend == "MPS" and torch.__version__ < "2.10":
        # pyproject.toml asks for more on a Mac.
        return set()
    missing = set(spy.refused if backend == "CUDA" else ())
    for operation in spy.used:
        entry = kernels()[operation.name().removeprefix("aten::")]
        delegate = kernels().get(entry.get("structured_delegate"), entry)
        backends = re.findall(r"\w+", " ".join([*delegate.get("dispatch", ["Composite"]), *entry.get("dispatch", [])]))
        # For a few elementwise operations torch generates the CPU and CUDA kernels from one loop.
        backends += ["CUDA"] * ("ufunc_inner_loop" in delegate)
        if not any(name == backend or name.startswith("Composite") for name in backends):
            missing.add(operation.overloadpacket)
    return missing


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("stream", "demand"), [(False, 1), (False, 2), (True, 1), (True, 2)])
def test_a_round_stays_on_its_device(algorithm, stream, demand, monkeypatch):
    if stream:
        streamed(monkeypatch, block=100, spare=2)
    spy = spied_round(algorithm, demand=demand)
    assert len(spy.used) > 20
    assert (spy.waits, torch.float64 in spy.dtypes) == (0, False)
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()
    errors = play(small_group(algorithm, demand=demand), 2).error[2:]
    assert [row["error"] for row in spy.rows] == pytest.approx(errors.tolist(), rel=0.05)


@pytest.mark.parametrize(("algorithm", "options"), VARIANTS)
def test_gradient_loops_never_cross(algorithm, options):
    short, long = spied_learning(algorithm, options), spied_learning(algorithm, options | {"steps": 5})
    assert crossings(short) == crossings(long)
    assert missing_on("CUDA", long) == set()
    assert missing_on("MPS", long) <= ({aten._linalg_eigh} if "bounded" in options else set())


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.parametrize("stream", [False, True])
def test_the_papers_way_and_its_diagnostics_stay_on_their_device(algorithm, stream, monkeypatch):
    if stream:
        streamed(monkeypatch, block=100, spare=2)
    options = {"optimizer": "gradient", "search": "alternate", "steps": 3}
    group = small_group(algorithm, options)
    with DeviceSpy() as spy:
        actual = group.to("meta").play(1, diagnosed=True).figures
    assert (spy.waits, torch.float64 in spy.dtypes) == (0, False)
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()
    expected = small_group(algorithm, options).play(1, diagnosed=True).figures
    for name in ("learning/rmse", "learning/loss", "confidence/optimism"):
        assert [row[name] for row in actual] == pytest.approx([row[name] for row in expected], rel=0.05)


@pytest.mark.parametrize("algorithm", ["lr_ilap", "bayes"])
def test_sweeps_never_cross(algorithm):
    """A chain's random numbers come from the host, and are not waited for."""
    short, long = (crossings(spied_learning(algorithm, {"sweeps": count})) for count in (1, 3))
    assert long == (short[0], short[1] + 2 * (algorithm == "bayes"), short[2])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("shape", [(6, 4), (1, 4), (6, 1)])
def test_no_product_over_one_column_goes_to_cuda(algorithm, shape):
    group = make_group(algorithm, shape, true_rank=1, warm=0.5, noise=None, dtype=torch.float32)
    with DeviceSpy() as spy:
        group.to("meta").play(1)
    assert spy.refused == set()


def test_every_link_of_bayes_stays_on_its_device():
    def rounds(device):
        group = small_group("bayes")
        for world, rewards in zip(group.environments, ("bernoulli", "long_tailed"), strict=True):
            world.rewards, world.noise = rewards, 1.0
        problem = replace(group.policy.problem, user_features=np.random.default_rng(0).normal(size=(2, 24, 2)))
        group = Group(ALGORITHMS["bayes"](problem), group.environments).to(device)
        group.warm_start(1)
        errors = play(group, 2).error.tolist()
        assert [link.name for link in group.policy.model.chain.links] == ["binary", "amount"]
        return errors

    with DeviceSpy() as spy:
        errors = rounds("meta")
    assert errors == pytest.approx(rounds("cpu"), rel=0.05)
    assert (spy.waits, torch.float64 in spy.dtypes) == (0, False)
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()


def test_purchases_and_pacing_stay_on_their_device():
    def rounds(device):
        group = small_group("bayes")
        for world in group.environments:
            world.rewards = "purchases"
        policy = ALGORITHMS["bayes"](group.policy.problem, likelihood="purchase")
        group = Group(policy, group.environments).to(device)
        group.warm_start(1)
        errors = play(group, 2).error.tolist()
        single = Agent(ALGORITHMS["bayes"](Problem(24, 12, 3))).to(device)
        assert (
            single.pacing(np.ones(12, int), Traffic(30), single.policy.believe()).pace.first_rehearsal.prices.min() > 0
        )
        takings = group.agent.offer([world.market(1) for world in group.environments], pricing=RevenuePricing())
        assert takings.offers[0].prices.min() > 0
        return errors

    with DeviceSpy() as spy:
        errors = rounds("meta")
    assert errors == pytest.approx(rounds("cpu"), rel=0.05)
    assert torch.float64 not in spy.dtypes and missing_on("CUDA", spy) == missing_on("MPS", spy) == set()


def test_minimums_fill_and_exclusions_stay_on_their_device(monkeypatch):
    streamed(monkeypatch, block=400, spare=2)
    rng = np.random.default_rng(0)
    values, market = (
        torch.tensor(rng.normal(size=(80, 12)), dtype=torch.float32),
        built(80, 12, 9, minimums=6, fill=True),
    )
    market = replace(market, excluded=(np.arange(5 * 12),))
    with DeviceSpy() as spy:
        require_feasible(market, torch.device("meta"))
        cleared = clear(Dense(values.to("meta")), market, rng)
    assert cleared.prices == pytest.approx(clear(Dense(values), market, rng).prices, abs=1e-4)
    assert len(cleared.allocation.users) == 75 and cleared.prices.min() < 0
    assert (spy.waits, torch.float64 in spy.dtypes) == (0, False)
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()


@pytest.mark.parametrize("terms", [{}, {"minimums": [0, 0, 2]}, {"fill": True}, {"fill": True, "randomise": 0.5}])
def test_a_small_market_on_the_host_leaves_out_the_rated_pairs_that_are_on_the_device(terms):
    """Each user has rated two of the three items, so only one allocation is left."""
    with DeviceSpy(), mock.patch("ilap_torch.provider._provider.resolve_device", return_value=torch.device("meta")):
        provider = Provider(3, 3, "cucb")
        provider.observe([0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 1, 2], [0.5] * 6)
        offer = provider.offer(2, repeats=False, **terms)
    assert (offer.users, offer.items) == ([0, 1, 2], [2, 2, 0])


@pytest.mark.parametrize(
    "rules",
    [
        {"limits": [Limit(items=np.arange(12) // 3, at_most=15)], "weights": 1 + np.arange(80) % 3},
        {"limits": [Limit("each", np.arange(12) % 2, at_most=1)], "pinned": ([0], [1])},
        {"previous": (np.arange(80), np.arange(80) % 12), "change_cost": 0.25},
        {"fair": True},
    ],
    ids=lambda rules: "+".join(rules),
)
def test_rules_are_cleared_on_the_device(monkeypatch, rules):
    streamed(monkeypatch, block=400, spare=2)
    rng = np.random.default_rng(0)
    values = torch.tensor(rng.normal(size=(80, 12)), dtype=torch.float32)
    market = built(80, 12, 9, 2, **rules)
    with DeviceSpy() as spy:
        cleared = clear(Dense(values.to("meta")), market, rng)
    on_the_host = solve_market(values, 9, 2, **rules)
    assert cleared.allocation.items.tolist() == on_the_host.items.tolist()
    assert cleared.prices == pytest.approx(on_the_host.prices, abs=1e-4)
    assert len(spy.used) > 20 and torch.float64 not in spy.dtypes
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()


def spied_clearing(monkeypatch, users, items, block, demand=1):
    """Returns the spy, and how many undecided pairs each exact solve was given."""
    rng, undecided, solve = np.random.default_rng(0), [], FLOW.solve
    sides = [torch.tensor(rng.normal(size=(size, 8)), dtype=torch.float32) for size in (users, items)]
    market = Market(rng.integers(1, 2 * demand * users // items, items), np.full(users, demand))

    def counted(problem, *others):
        undecided.append(len(problem.items))
        return solve(problem, *others)

    with DeviceSpy():
        values = Product(*(side.to("meta") for side in sides))
    with monkeypatch.context() as patch, DeviceSpy() as spy:
        patch.setattr("ilap_torch.matrices._matrix._GPU_BLOCK", block)
        patch.setattr("ilap_torch.market.estimate._candidates._SMALL", 0)
        patch.setattr("ilap_torch.market.estimate._search._FEW_PAIRS", 0)
        patch.setattr(FLOW, "solve", counted)
        # Tensors that are read together cross as bytes, and here their numbers are counted.
        patch.setattr("ilap_torch.core.devices.all_to_host", lambda *tensors: [each.cpu().numpy() for each in tensors])
        cleared = clear(values, market, rng)
    assert cleared.prices == pytest.approx(clear(Product(*sides), market, rng).prices, abs=1e-4)
    return spy, undecided


@pytest.mark.parametrize(
    ("users", "items", "block", "demand"), [(20_000, 100, 2**18, 1), (20_000, 100, 2**18, 3), (600, 300, 2**18, 1)]
)
def test_clearing_reads_only_users_items_and_undecided_pairs(monkeypatch, users, items, block, demand):
    spy, undecided = spied_clearing(monkeypatch, users, items, block, demand)
    assert max(undecided) <= 60 * items
    for crossed in (spy.reads, spy.writes):
        assert (
            sum(crossed)
            <= 4 * demand * users + (20 + 4 * len(undecided)) * items + 5 * sum(undecided)
            < users * items / 2
        )
    assert (spy.waits, torch.float64 in spy.dtypes) == (0, False)
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()


def test_a_pass_over_the_blocks_waits_no_more_for_being_long(monkeypatch):
    def waits(block):
        streamed(monkeypatch, block, spare=2)
        policy = small_group("lr_bayes").policy
        with DeviceSpy():
            scores = policy.to("meta").explorer.scores(policy.believe())[0]
            market = Market(np.full(12, 2), np.ones(24, dtype=int))
            candidates = Candidates(scores, market, np.random.default_rng(0), scores.device)
        with DeviceSpy() as spy:
            candidates.list_all(np.zeros(12), 0.1, 0)
        return crossings(spy)

    assert waits(12) == waits(144)


def test_the_eigensolver_goes_by_the_cpu_on_mps_and_in_batches(monkeypatch):
    monkeypatch.setattr("ilap_torch.learning._precision._EIGH_BATCH", 2)
    precision = Precision(on_pairs(torch.rand(1, 5, 4)), torch.rand(1, 4, 3))
    values, vectors = precision.eigen()
    assert torch.allclose(vectors * values[..., None, :] @ vectors.mT, precision.gram, atol=1e-5)

    monkeypatch.setattr("ilap_torch.learning._precision._NO_EIGH", "meta")
    with DeviceSpy() as spy:
        values, _ = Precision(on_pairs(precision.weights.to_dense().to("meta")), precision.partners.to("meta")).eigen()
    assert values.is_meta
    assert (missing_on("MPS", spy), torch.float64 in spy.dtypes) == (set(), False)


def test_the_eigensolvers_batches_shrink_until_its_workspace_fits(monkeypatch):
    eigh = torch.linalg.eigh

    def cramped(matrices):
        if len(matrices) > 3:
            raise torch.OutOfMemoryError
        return eigh(matrices)

    monkeypatch.setattr(torch.linalg, "eigh", cramped)
    precision = Precision(on_pairs(torch.rand(1, 9, 4)), torch.rand(1, 4, 3))
    values, vectors = precision.eigen()
    assert torch.allclose(vectors * values[..., None, :] @ vectors.mT, precision.gram, atol=1e-5)


def test_the_batched_cholesky_agrees_with_numpy_and_gives_nan_where_it_fails():
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(5, 4, 9)), rng.normal(size=(5, 4))
    grams = roots @ roots.transpose(0, 2, 1)
    grams[4] *= -1
    factors = Cholesky(torch.tensor(grams).permute(1, 2, 0))
    solved, sampled = (method(torch.tensor(vectors).T).T.numpy() for method in (factors.solve, factors.sample))
    assert solved[:4] == pytest.approx(np.linalg.solve(grams, vectors[..., None])[:4, :, 0])
    assert (np.linalg.cholesky(grams[:4]) * sampled[:4, :, None]).sum(1) == pytest.approx(vectors[:4])
    assert factors.inverse().permute(2, 0, 1)[:4].numpy() == pytest.approx(np.linalg.inv(grams[:4]))
    assert np.isnan(solved[4]).all()


@pytest.mark.parametrize("algorithm", ["bayes", "cx_bayes"])
def test_a_market_of_one_block_on_a_gpu_and_many_on_a_cpu_has_the_same_prices(algorithm, monkeypatch):
    streamed(monkeypatch, block=400, spare=10)
    monkeypatch.setattr("ilap_torch.matrices._matrix._GPU_BLOCK", 2**25)
    [expected] = offers_on("cpu", algorithm, 1)
    with DeviceSpy():
        [actual] = offers_on("meta", algorithm, 1)
    assert actual.prices == pytest.approx(expected.prices, abs=1e-4)


def test_a_large_provider_works_where_its_gpu_is_the_default_device(monkeypatch):
    streamed(monkeypatch, block=400, spare=2)
    [expected] = offers_on("cpu", "cx_ilap", 1, demand=2)
    with DeviceSpy(), torch.device("meta"):
        [actual] = offers_on("meta", "cx_ilap", 1, demand=2)
    assert actual.equilibrium_prices == pytest.approx(expected.equilibrium_prices, abs=1e-4)


@pytest.mark.parametrize(("device", "index"), [("cuda:1", 1), (torch.device("cuda", 2), 2), ("auto", 3), ("cuda:9", 3)])
def test_nccl_sends_from_the_device_that_is_named(monkeypatch, device, index):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    facts = {"is_initialized": True, "get_rank": 0, "get_world_size": 2, "get_backend_config": "cuda:nccl"}
    for name, fact in facts.items():
        monkeypatch.setattr(torch.distributed, name, lambda *_, fact=fact: fact)
    routes = []

    def sending(self, route, *_):
        routes.append(route[1])
        raise KeyboardInterrupt

    monkeypatch.setattr("ilap_torch.core.collectives.Collectives._all_to_all", sending)
    group = mock.Mock(torch.distributed.ProcessGroup)
    for call in (partial(Provider, 2, 2), partial(solve_market, [[1.0]], 1), partial(Provider.load, "saved")):
        with pytest.raises(KeyboardInterrupt):
            call(device=device, group=group)
    assert routes == [torch.device("cuda", index)] * 3


def planted(mistake):
    believe = ContextualModel.believe

    def flawed(policy):
        belief = believe(policy)
        mistake(belief.fit.factors.users)
        return type(belief)(replace(belief.fit), belief.noise_variance, policy.population)

    return mock.patch.object(ContextualModel, "believe", flawed)


def test_planted_mistakes_are_caught():
    reads, writes, waits = crossings(spied_learning("cx_ilap"))
    with planted(lambda rows: rows + torch.zeros(3)), pytest.raises(AssertionError, match="mixes devices"):
        spied_round("cx_ilap")
    with planted(lambda rows: rows.cpu().to(rows.device).sum().item()):
        assert crossings(spied_learning("cx_ilap")) == (reads + 1, writes + 1, waits + 1)
    with planted(lambda rows: rows.double().sum()):
        assert torch.float64 in spied_round("cx_ilap").dtypes
    with planted(lambda rows: torch.linalg.eigh(rows.mT @ rows)):
        assert missing_on("MPS", spied_round("cx_ilap")) == {aten._linalg_eigh} or torch.__version__ < "2.10"
    for mistake in (lambda rows: rows.cumsum(1), lambda rows: rows[..., :1] @ rows[:, :1]):
        with planted(mistake):
            assert missing_on("CUDA", spied_round("cx_ilap"))
    with planted(lambda rows: rows.copy_(rows.to(torch.float8_e5m2)) if rows.dtype == torch.float32 else None):
        assert not compare(CxIlap, CPU).agrees
    with LargestArray() as largest:
        assert Product(torch.ones(300, 1), torch.ones(200, 1)).dense().shape == np.ones((300, 200)).shape
    assert min(largest.tensor_bytes, largest.host_bytes) >= 4 * 300 * 200


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "cx_bayes"])
@pytest.mark.slow
def test_float32_follows_float64_over_a_long_run(algorithm):
    unpriced = {"smoothing": 0} if algorithm == "cx_bayes" else {}
    result = compare(ALGORITHMS[algorithm], CPU, rounds=400, shape=(12, 10), **unpriced)
    assert result.agrees


@pytest.mark.slow
def test_a_float32_chain_is_as_good_as_a_float64_one_over_a_long_run():
    """Two Gibbs chains drift apart in time, by their sampling noise, so here the outcomes are compared."""
    # Prices bear on neither, and would take most of the time.
    unpriced = {"options": {"smoothing": 0}, "pricing": build_pricing("equilibrium"), "solver": "scipy"}
    single, double = (
        play(make_group("lr_bayes", (12, 10), 12, dtype=dtype, **unpriced), 400)[["error", "welfare"]].mean()
        for dtype in (torch.float32, torch.float64)
    )
    assert single.error == pytest.approx(double.error, rel=0.1)
    assert single.welfare == pytest.approx(double.welfare, rel=0.005)
