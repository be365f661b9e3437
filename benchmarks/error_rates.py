"""How often each family-wise correction finds something in foci that are scattered over the brain.

``python benchmarks/error_rates.py [NAME ...]`` runs the named cases, or all. Each set has its own seed.
"""

import sys
from collections.abc import Callable

from common import report
from joblib import Parallel, delayed
from scipy import stats

import fmrimeta_nb as fm

SETS = 1000
N_PERM = 199  # with which a permutation test's level is exactly 5 %


def scattered(seed: int) -> fm.Foci:
    """Null data of the pain set's size."""
    return fm.simulate.planted_foci(n_experiments=21, n_noise=267, random_state=seed).foci


def corrections(kind: type, **params: object) -> Callable[[int], dict[str, bool]]:
    def rejects(seed: int) -> dict[str, bool]:
        analysis = kind(scattered(seed), n_perm=N_PERM, random_state=SETS + seed, n_jobs=1, **params)
        return {name: len(analysis.replace(correction=name).table) > 0 for name in ("voxel", "cluster", "mass")}

    return rejects


CASES = {
    "ALE": corrections(fm.AleMetaAnalysis),
    "classic ALE": corrections(fm.AleMetaAnalysis, method="classic", sigma=5, voxel_size=3),
}

if __name__ == "__main__":
    low, high = stats.binom.interval(0.95, SETS, 0.05)
    report(f"Expected of {SETS:,} sets, 19 times in 20", f"{low / SETS:.1%} to {high / SETS:.1%}")
    for case in sys.argv[1:] or CASES:
        results = Parallel(n_jobs=-1)(delayed(CASES[case])(seed) for seed in range(SETS))
        report(case, ", ".join(f"{test} {sum(r[test] for r in results) / SETS:.1%}" for test in results[0]))
