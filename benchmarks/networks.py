"""Triplets at the thesis's size against statsmodels (`speed`), and their error rates and power (`rates`)."""

import itertools
import sys

import numpy as np
import statsmodels.api as sm
from common import in_new_process, mean_rate, rate, report, seconds

import fmrimeta_nb as fm

SETUP = """
import fmrimeta_nb as fm
series = fm.simulate.planted_network(36, n_nodes=125, n_scans=176, correlation=0.2).series
fm.TripletAnalysis([table.iloc[:, :3] for table in series], n_surrogates=10).table
"""


def speed() -> None:
    a, b, c = np.array(list(itertools.product([0, 1], repeat=3))).T
    design, rng = np.column_stack([a * 0 + 1, a, b, c, a * b, a * c, b * c]), np.random.default_rng(0)
    tables = rng.poisson([130, 12, 12, 3, 12, 3, 3, 1], (300, 8))
    peer = seconds(lambda: [sm.GLM(cells, design, sm.families.Poisson()).fit() for cells in tables], 3) / 300
    for null in ("published", "surrogate"):
        took, peak = in_new_process(SETUP, f"fm.TripletAnalysis(series, null={null!r}).table")
        ratio = f"; statsmodels {peer * 1000:.1f} ms a table; ratio {peer * 317_750 * 36 / took:,.0f}" * (
            null == "published"
        )
        report(f"317,750 triplets, 36 subjects of 176 scans, {null} null", f"{took:.1f} s, {peak:.0f} MB{ratio}")


def rates() -> None:
    for autocorrelation, correlation in itertools.product((0, 0.6), (0, 0.2, 0.4, 0.6)):
        shape = {
            "n_nodes": 20,
            "n_scans": 176,
            "edges": (),
            "correlation": correlation,
            "autocorrelation": autocorrelation,
        }
        sets = [fm.TripletAnalysis(fm.simulate.planted_network(36, **shape, random_state=i).series) for i in range(10)]
        shares = (
            f"{null} {mean_rate([a.replace(null=null).triplets['p'] <= 0.05 for a in sets])}"
            for null in ("surrogate", "published")
        )
        report(f"Triplets rejected at 5 %, r = {correlation}, autocorrelation {autocorrelation}", ", ".join(shares))
    for modulation in (0.2, 0.4, 0.8):
        sets = [
            fm.TripletAnalysis(
                fm.simulate.planted_network(36, n_scans=176, modulation=modulation, random_state=i).series
            )
            for i in range(25)
        ]
        for percentile in (90, 50):
            found = [
                {tuple(row) for row in a.replace(percentile=percentile).table[["a", "b", "c"]].to_numpy()} for a in sets
            ]
            hits = [tuple(f"node_{n}" for n in gate) in table for table in found for gate in ((1, 2, 4), (5, 8, 9))]
            report(f"Gates found at FDR 5 %, modulation {modulation}, percentile {percentile}", rate(hits))
    for n_subjects in (1, 12):
        nulls = [
            fm.simulate.planted_network(n_subjects, n_nodes=15, edges=(), autocorrelation=0.7, random_state=i)
            for i in range(100)
        ]
        for kind in ("correlation", "partial", "lagged", "coherence"):
            hits = [fm.Connectivity(null.series, kind=kind, tr=2).edges["p"] <= 0.05 for null in nulls]
            report(f"Edges rejected at 5 %, autocorrelation 0.7, {kind}, n = {n_subjects}", mean_rate(hits))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "rates"]:
        {"speed": speed, "rates": rates}[part]()
