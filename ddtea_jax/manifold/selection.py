"""Choosing the interpolator for each component of m, by successive halving over cross-validated errors."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from ..micromagnetics.run import Run
from ..support.errors import DDTEAError, require_kind
from ..support.progress import progress_bar
from .interpolators import KERNELS, RBF, CloughTocher, Interpolator
from .manifold import NEIGHBORS, Interpolators, Manifold, build_manifold, core_positions, vortex_snapshots
from .symmetry import copies_of

FOLDS = 4
_HELD_OUT = 12  # snapshots that are predicted around each site
_FIRST_SITES = 4


@dataclasses.dataclass(frozen=True)
class Trial:
    interpolator: Interpolator
    sites: int  # of the last round that it took part in
    errors: tuple[float, float, float]  # RMS in mx, my and mz over those sites


@dataclasses.dataclass(frozen=True)
class Selection:
    """The winner for each of mx, my and mz, and every candidate's last result."""

    best: Interpolators
    trials: list[Trial]


def default_candidates() -> list[Interpolator]:
    """Clough-Tocher, and each kernel over λ and ε. Thin-plate and cubic kernels have no scale, so ε stays 1."""
    scales = {kernel: (1.0,) if degree else (1.0, 3.0, 10.0, 30.0) for kernel, (_, degree) in KERNELS.items()}
    smoothings = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
    return [CloughTocher(), *(RBF(k, e, s) for k in KERNELS for e, s in itertools.product(scales[k], smoothings))]


def assign_folds(count: int, copies: int, rng: np.random.Generator) -> np.ndarray:
    """A shuffled fold for each centre. A snapshot's turned copies share its fold, or they would give it away."""
    return np.tile(rng.permutation(count) % FOLDS, copies)


def select_interpolator(
    run: Run,
    *,
    candidates: Sequence[Interpolator] | None = None,
    symmetry: bool = True,
    halving: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> Selection:
    """Find the interpolators that best predict snapshots that they have not seen.

    The snapshots are shuffled into four folds. At a site, a few snapshots of one fold are predicted from their
    neighbours in the other three, and the folds take turns. Each round doubles the sites and keeps the better half
    of the candidates, for each component on its own. The last tenth of the orbit, where the vortex is about to
    end, is left out. Without `halving`, all candidates go through every round, so that all errors compare.
    """
    require_kind("run", run, Run)
    candidates = default_candidates() if candidates is None else list(dict.fromkeys(candidates))
    if not candidates:
        raise DDTEAError("Give at least one candidate, or None for the default ones.")
    furthest = np.abs(core_positions(run, run.snapshot_rows[vortex_snapshots(run)])).max(initial=0)
    copies = copies_of(run) if symmetry else 1
    rng = np.random.default_rng(seed)
    manifold = build_manifold(run, vortex_snapshots(run, 0.9 * furthest), None, copies, None)
    centres = np.asarray(manifold.centres)
    folds = assign_folds(len(centres) // copies, copies, rng)
    if len(centres) < 32:
        raise DDTEAError(f"Cross-validation needs at least 32 snapshots, and the run gives {len(centres)}.")

    rounds = max(math.ceil(math.log2(len(candidates))), 1)
    alive = np.ones((len(candidates), 3), bool)
    sites = np.zeros(len(candidates), int)
    squares = np.zeros(alive.shape)
    with progress_bar("Choosing the interpolator", _FIRST_SITES * 2 ** (rounds - 1), progress) as update:
        for round_ in range(rounds):
            running = np.flatnonzero(alive.any(axis=1))
            for site in range(sites.max(), _FIRST_SITES * 2**round_):
                squares[running] += _site_errors(manifold, [candidates[i] for i in running], folds == site % FOLDS, rng)
                sites[running] += 1
                update(site + 1)
            ranks = np.argsort(np.argsort(np.where(alive, squares, np.nan), axis=0, kind="stable"), axis=0)
            alive = ranks < np.ceil(alive.sum(axis=0) / (1 + halving))
    errors = np.sqrt(squares / sites[:, None]).tolist()
    trials = [Trial(one, int(n), tuple(error)) for one, n, error in zip(candidates, sites, errors, strict=True)]
    x, y, z = (candidates[i] for i in ranks.argmin(axis=0))
    return Selection((x, y, z), sorted(trials, key=lambda trial: (-trial.sites, sum(trial.errors))))


def _site_errors(
    manifold: Manifold, candidates: list[Interpolator], held_out: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each candidate's mean squared error in each component, around one random held-out snapshot."""
    centres = np.asarray(manifold.centres)
    site = centres[rng.choice(np.flatnonzero(held_out))]

    def nearest(among: np.ndarray, count: int) -> np.ndarray:
        return among[KDTree(centres[among]).query(site, count)[1]]

    tested = nearest(np.flatnonzero(held_out), min(_HELD_OUT, len(centres) // 16))
    known = nearest(np.flatnonzero(~held_out), min(NEIGHBORS, len(centres) // 2))
    near = manifold.snapshots[:, known]
    truth = manifold.snapshots[:, tested]
    errors = []
    for candidate in candidates:
        weights = candidate.weights(jnp.asarray(centres[known]), jnp.asarray(centres[tested]))[0].astype(near.dtype)
        errors.append(
            jnp.mean((jnp.einsum("pn,cnx->cpx", weights, near, precision="highest") - truth) ** 2, axis=(1, 2))
        )
    return np.nan_to_num(np.array(errors, float), nan=np.inf)
