"""This module downloads the MovieLens archives, and verifies them."""

from pathlib import Path

import pooch
from filelock import FileLock

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.data._cache import cache_folder

SITE = "https://files.grouplens.org/datasets/movielens"
CHECKSUMS = {"ml-100k": "md5:0e33842e24a9c977be4e0107933c0723", "ml-1m": "md5:c4d9eecfca2ab87c1945afe126590906"}


def fetch_movielens(version: str) -> Path:
    """Return the archive in the cache folder. It is downloaded unless a copy with the right checksum is there."""
    checksum = CHECKSUMS[check_choice("dataset.version", version, CHECKSUMS)]
    url = f"{SITE}/{version}.zip"
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{version}.lock"):
            return Path(pooch.retrieve(url, checksum, f"{version}.zip", folder))
    except (OSError, ValueError) as error:
        if "hash" in str(error):
            cause = "its checksum is wrong"
        else:
            cause = type(error).__name__
        raise InputError(
            f"Could not download {url} ({cause}). Fetch it in a browser, "
            "and give the zip or its folder as dataset.path."
        ) from error
