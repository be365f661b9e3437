"""ALE with cluster FWE on all of Neurosynth."""

from common import in_new_process, public_data, report

SETUP = """
import fmrimeta_nb as fm
ale = fm.AleMetaAnalysis(fm.datasets.fetch_neurosynth(), correction="none", alpha=0.001)
"""

if __name__ == "__main__":
    public_data("neurosynth")
    took, peak = in_new_process(SETUP, "ale.table")
    report("ALE of 507,891 foci, without correction", f"{took:.0f} s, {peak:.0f} MB")
    took, peak = in_new_process(f"{SETUP}ale.table", "ale.replace(correction='cluster', alpha=0.05, n_perm=40).table")
    report("Cluster FWE, on two threads (40 iterations)", f"{took / 40:.2f} s an iteration, {peak:.0f} MB")
