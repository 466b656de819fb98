import functools
import hashlib
import http.server
import io
import json
import tarfile
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ilap_torch import InputError
from ilap_torch.data import Matrix, MovieLens, RatingsTable, Synthetic, Yelp, _download, _yelp
from ilap_torch.data._block import densest_block
from ilap_torch.data._cache import cached
from ilap_torch.data._completion import complete, soft_impute


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ILAP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_synthetic_factors():
    factors, features = Synthetic(30, 20, 4).truth(4, np.random.default_rng(0))
    means = np.asarray(factors)
    assert np.linalg.norm(features, axis=1) == pytest.approx(1)
    assert np.linalg.norm(np.linalg.lstsq(features, means.T)[0], axis=0) == pytest.approx(1)
    assert (np.linalg.matrix_rank(means), means.min() >= 0, means.max() <= 1) == (4, True, True)
    for rank in (2, 8):
        other = Synthetic(30, 20, 4).truth(rank, np.random.default_rng(0))
        assert (other.features.shape, np.asarray(other.means).tolist()) == ((20, rank), means.tolist())


def test_features_of_a_large_truth_come_from_its_factors_alone(monkeypatch):
    whole = Synthetic(30, 20, 4).truth(2, np.random.default_rng(0)).features
    monkeypatch.setattr("ilap_torch.data._truth._DENSE_SVD", 0)
    monkeypatch.delattr("ilap_torch.core.low_rank.LowRank.__array__")
    assert np.abs(Synthetic(30, 20, 4).truth(2, np.random.default_rng(0)).features) == pytest.approx(np.abs(whole))


def test_the_densest_block_passes_over_a_busy_loner_and_averages_repeats():
    loner = [(0, item, 1) for item in (2, 3, 4, 5)]
    clique = [(1, 0, 4), (1, 0, 5), (1, 1, 2), (2, 0, 0), (2, 1, 3), (3, 0, 1)]
    block = densest_block(*np.array(loner + clique).T, 2, 2)
    assert (block.ratings.tolist(), block.items.tolist()) == ([[4.5, 2], [0, 3]], [0, 1])


def test_soft_impute_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    values, known = rng.normal(size=(12, 15)), rng.random((12, 15)) < 0.6
    estimate = soft_impute(values, known, 2.0, np.zeros((12, 15)), 1e-10)
    residual = (values - estimate) * known
    assert np.linalg.norm(residual, 2) == pytest.approx(2, rel=1e-4)
    assert (residual * estimate).sum() == pytest.approx(2 * np.linalg.norm(estimate, "nuc"), rel=1e-4)


def test_completion_recovers_a_low_rank_matrix():
    rng = np.random.default_rng(0)
    means = Synthetic(60, 50, 3).truth(3, rng).means
    ratings = np.where(rng.random(means.shape) < 0.4, means + 0.02 * rng.normal(size=means.shape), np.nan)
    assert np.abs(complete(ratings) - means).mean() < 0.03


def test_ratings_are_scaled_and_take_features_by_id(tmp_path):
    (tmp_path / "r.csv").write_text("a,x,5\na,y,1\nb,x,4\nb,y,2\n")
    (tmp_path / "f.csv").write_text("y,7\nz,9\nx,8\n")
    dataset = RatingsTable(tmp_path / "r.csv", features=tmp_path / "f.csv", threshold=1e-6)
    assert dataset.means == pytest.approx(np.array([[1, 0.2], [0.8, 0.4]]), abs=1e-4)
    assert dataset.truth(1, None).features.tolist() == [[8], [7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [([[0.5, np.nan]], "row 0, column 1"), ([[3.0]], "0..1"), ([0.5], "matrix"), (np.array([[None]]), ".npy")],
)
def test_bad_matrices(tmp_path, content, message):
    np.save(tmp_path / "m.npy", content)
    with pytest.raises(InputError, match=message):
        Matrix(tmp_path / "m.npy")


def test_the_cache_computes_once_for_parallel_jobs_and_heals(cache):
    calls = []

    def compute():
        calls.append(1)
        time.sleep(0.05)
        return {"x": np.arange(3)}

    with ThreadPoolExecutor(4) as pool:
        results = [entry["x"].tolist() for entry in pool.map(lambda _: cached("t", b"k", compute), range(4))]
    assert (results, len(calls)) == ([[0, 1, 2]] * 4, 1)
    next(cache.glob("*.npz")).write_bytes(b"PK\x03\x04 cut short")
    assert (cached("t", b"k", compute)["x"].tolist(), len(calls)) == ([0, 1, 2], 2)


def test_a_download_is_verified(tmp_path, monkeypatch, cache):
    with zipfile.ZipFile(tmp_path / "ml-100k.zip", "w") as archive:
        archive.writestr("ml-100k/u.data", "1\t1\t5\t0\n2\t1\t3\t0\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_download, "SITE", f"http://127.0.0.1:{server.server_port}")
        with pytest.raises(InputError, match=r"checksum.*dataset\.path"):
            MovieLens(None)
        assert not list(cache.glob("*.zip"))
        checksum = hashlib.md5((tmp_path / "ml-100k.zip").read_bytes()).hexdigest()
        monkeypatch.setitem(_download.CHECKSUMS, "ml-100k", f"md5:{checksum}")
        assert MovieLens(None).shape == (2, 1)
        server.shutdown()
    assert MovieLens(None).shape == (2, 1)
    (cache / "ml-100k.zip").unlink()
    with pytest.raises(InputError, match=r"ml-100k\.zip \(ConnectionError\).*browser.*dataset\.path"):
        MovieLens(None)


def yelp_folder(path, broken=False):
    """Invented files in the layout of the Yelp Open Dataset."""
    categories = {"-a": "Pizza, Restaurants", "b": ["Restaurants"], "c": None, "d": "Pop-Up Restaurants, Shopping"}
    stars = {("-u", "-a"): 5, ("-u", "b"): 1.0, ("v", "-a"): 4, ("v", "b"): 2, ("w", "c"): 3, ("w", "d"): 3}
    records = {
        "business": [{"business_id": name, "categories": each, "hours": None} for name, each in categories.items()],
        "review": [
            {"user_id": u, "business_id": b, "stars": s, "text": "é\n", "date": "2020"} for (u, b), s in stars.items()
        ],
    }
    path.mkdir()
    for kind, rows in records.items():
        lines = "".join(json.dumps(row) + "\n" for row in rows)
        (path / f"yelp_academic_dataset_{kind}.json").write_text(lines[:-9] if broken and kind == "review" else lines)
    return path


def test_yelp_as_folder_tar_and_zip(tmp_path, monkeypatch):
    monkeypatch.setattr(_yelp, "_BLOCK", 100)
    folder, packed = yelp_folder(tmp_path / "yelp"), io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for file in sorted(folder.iterdir(), reverse=True):
            archive.add(file, file.name)
    (tmp_path / "yelp_dataset.tar").write_bytes(packed.getvalue())
    with zipfile.ZipFile(tmp_path / "Yelp-JSON.zip", "w") as archive:
        archive.writestr("__MACOSX/Yelp JSON/._yelp_dataset.tar", "x")
        archive.writestr("Yelp JSON/yelp_dataset.tar", packed.getvalue())
    for name in ("yelp", "yelp_dataset.tar", "Yelp-JSON.zip"):
        means = Yelp(tmp_path / name, None, None, threshold=1e-6).means
        assert means == pytest.approx(np.array([[1, 0.2], [0.8, 0.4]]), abs=1e-4)


def test_a_yelp_file_cut_short_names_the_line(tmp_path, monkeypatch):
    monkeypatch.setattr(_yelp, "_BLOCK", 100)
    with pytest.raises(InputError, match="review file, line 6"):
        Yelp(yelp_folder(tmp_path / "yelp", broken=True), 2, 2)
