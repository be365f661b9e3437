"""ALE and MKDA beside NiMARE. Needs the extra `peers`."""

import itertools
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import cores, public_data, report, seconds

import fmrimeta_nb as fm

SEEDS = itertools.count(1)


def iteration_ms(analysis: Any, n_perm: int, n_jobs: int = 1) -> float:
    """From the uncorrected map to the corrected table, set-up included. A new seed defeats the cache."""
    _ = analysis.replace(n_perm=20).table
    fresh = lambda: analysis.replace(n_perm=n_perm, n_jobs=n_jobs, random_state=next(SEEDS)).table  # noqa: E731
    return seconds(fresh) / n_perm * 1e3


def nimare_pain() -> Any:
    """NiMARE's own copy of the pain studies."""
    import nimare

    logging.disable(logging.WARNING)
    return nimare.dataset.Dataset(str(Path(nimare.__file__).parent / "resources" / "nidm_pain_dset.json"))


def nimare_iteration_ms(estimator: Any, dataset: Any) -> float:
    """The difference between a long and a short run, so that NiMARE's set-up does not count."""
    result = estimator.fit(dataset)
    times = [seconds(lambda n=n: estimator.correct_fwe_montecarlo(result, n_iters=n, n_cores=1), 3) for n in (10, 110)]
    return (times[1] - times[0]) / 100 * 1e3


def permutations() -> None:
    from nimare.meta.cbma import ALE, MKDADensity

    dataset = nimare_pain()
    ale = fm.AleMetaAnalysis(fm.datasets.load_pain(), mask=dataset.masker.mask_img)
    with cores(1):
        theirs, ours = nimare_iteration_ms(ALE(), dataset), iteration_ms(ale, 5000)
    report("Cluster-FWE iteration, pain set, one core", f"{ours:.2f} ms; NiMARE {theirs:.0f} ms; {theirs / ours:.0f}×")
    for null in ("foci", "blobs"):
        mkda = fm.KdaMetaAnalysis(ale.foci, null=null, mask=ale.mask)
        with cores(1):
            theirs, ours = nimare_iteration_ms(MKDADensity(), dataset), iteration_ms(mkda, 5000)
        report(f"MKDA iteration, moving {null}", f"{ours:.2f} ms; NiMARE {theirs:.0f} ms; {theirs / ours:.0f}×")
    difference = np.abs(MKDADensity().fit(dataset).get_map("stat").get_fdata() - mkda.maps["density"].get_fdata())
    report("MKDA, largest difference from NiMARE's density", f"{difference.max():g}")
    with cores(2):
        one, two = iteration_ms(ale, 5000), iteration_ms(ale, 5000, n_jobs=2)
    report("Two threads against one", f"{one / two:.2f}×")

    tapping = fm.read_foci(public_data("gingerale/foci.txt")).table
    with cores(1):
        for copies in (1, 10):
            table = pd.concat(tapping.assign(experiment=tapping["experiment"] + str(i)) for i in range(copies))
            many = fm.AleMetaAnalysis(fm.Foci(table), mask=public_data("gingerale/mask.nii.gz"))
            report(f"Iteration, {len(table):,} foci", f"{iteration_ms(many, 2000 // copies):.2f} ms")


if __name__ == "__main__":
    permutations()
