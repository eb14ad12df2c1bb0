"""Kinks and jumps beside the first release, which this builds from the project's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import kinked
from benchmarks.measuring import at_least, require_agreement

COLUMNS = ["Work", "Median", "Version 0.1.0", "Ratio", "Target", "Worst seed", "Version 0.1.0's"]
_ROOT, _COMMIT, _SEEDS = Path(__file__).parents[2], "57b454c", 20
#: The release can take many minutes on one seed, so every run is cut off here.
_MOST_SECONDS = 60
#: Each problem with its tolerance, at which the release takes a second or more, and the target.
_WORK: dict[str, tuple[str, dict[str, float], float]] = {
    "digital": ("A digital", {"atol": 2e-3}, 10),
    "down-and-in": ("A down-and-in call", {"atol": 5e-3}, 10),
    "local digital": ("A digital under a local volatility", {"atol": 5e-3}, 10),
    "ten assets": ("The integral for a basket of ten", {"atol": 5e-6}, 10),
    "andersen": ("Andersen's case", {"rtol": 1e-3}, 5),
    "lingering": ("The call with ξ = 0.8", {"atol": 2e-3}, 5),
}


def _released() -> Path:
    """Return the folder that holds the release, which is built the first time."""
    folder = Path(sys.prefix) / f"quietmc-{_COMMIT}"
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", _COMMIT], cwd=_ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
            subprocess.run([*install, folder, source], check=True)
    return folder


def _figures(name: str, options: dict[str, Any], **variables: str) -> np.ndarray:
    """Return `kinked.solved` on all the seeds, which are shared among the cores."""
    cores = os.cpu_count() or 1

    def share(first: int) -> Any:
        seeds = list(range(first, _SEEDS, cores))
        task = json.dumps({"name": name, "seeds": seeds, "max_seconds": _MOST_SECONDS, **options})
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
        return json.loads(
            subprocess.check_output([sys.executable, kinked.__file__, task], env=environment)
        )

    with ThreadPoolExecutor(cores) as threads:
        return np.array([row for own in threads.map(share, range(cores)) for row in own])


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name, (work, options, target) in _WORK.items():
        ours, theirs = _figures(name, options), _figures(name, options, PYTHONPATH=str(_released()))
        require_agreement(ours[:, 1].mean(), theirs[:, 1].mean(), 3 * theirs[:, 2].max())
        mine, before = np.median(ours[:, 0]), np.median(theirs[:, 0])
        ((kind, tolerance),) = options.items()
        yield [
            f"{work}, `{kind}={tolerance:g}`",
            f"{mine:.3f} s",
            f"{before:.1f} s",
            *at_least(before / mine, target),
            f"{ours[:, 0].max():.3f} s",
            f"{theirs[:, 0].max():.1f} s",
        ]
