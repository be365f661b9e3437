"""Every analysis has the shared members, and they agree with each other."""

import json
import pickle
import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import fmrimeta_nb as fm

ALE = "fm.AleMetaAnalysis(fm.datasets.load_pain(), voxel_size=4.0, n_perm=100)"
OTHER = "fm.AleMetaAnalysis(fm.datasets.load_semantic(), voxel_size=4.0, n_perm=100)"
W = pd.DataFrame([[0, 3, 1], [3, 0, 1], [1, 1, 0]], columns=["<script>", "=1+1", "$\\x{$"])
CODES = [
    ALE,
    "fm.KdaMetaAnalysis(fm.datasets.load_pain(), weights='sample_size', voxel_size=4.0, n_perm=100)",
    f"{ALE}.contrast({OTHER}, alpha=0.1)",
    f"{ALE}.conjunction({OTHER})",
    f"{ALE}.cluster(max_clusters=9)",
    f"{ALE}.cluster(max_clusters=9).network(n_bootstrap=50)",
    "fm.CoactivationNetwork.from_matrix(w)",
    "fm.Glm(bold, events, contrast='<script>', hrf='spm + derivative')",
    "fm.Parcellation(bold, roi, similarity='pearson')",
    "fm.Parcellation(bold, roi).null_test(n_perm=20)",
    "fm.parcel_overlap(parcellations)",
    "fm.TimingAnalysis(bold, events, mask=mask, condition='<script>')",
    ALE.replace("n_perm", "correction='tfce', n_perm"),
    "fm.BayesGroup(effects, variances, model='random', prior=(0.0, 1.0))",
    "fm.BayesGroup(effects, variances).contrast(second)",
    "fm.ImageMetaAnalysis(effects, variances, design=design, contrast='<script> - b', correction='mass', n_perm=20)",
    "fm.ImageMetaAnalysis(effects, method='fisher')",
    "fm.ClusterInference(images, correction='tfce', adjust='both', n_perm=30)",
    "fm.compare_maps(reference, others, names=('<script>', '=1+1'))",
]


@pytest.fixture(scope="module")
def names():
    run = fm.simulate.planted_latencies(n_scans=80)
    images = {"bold": run.bold, "roi": run.labels, "mask": run.labels, "parcellations": [run.labels, run.mask]}
    group = fm.simulate.planted_subjects(8, effect=2)
    images |= {
        "effects": group.effects,
        "variances": group.variances,
        "images": group.effects,
        "reference": group.truth,
    }
    images |= {
        "design": ["<script>", "b"] * 4,
        "others": group.effects[:2],
        "second": fm.BayesGroup(group.effects[:3], group.variances[:3]),
    }
    return {"fm": fm, "w": W, "events": run.events.assign(trial_type="<script>"), **images}


@pytest.mark.parametrize("code", CODES, ids=lambda code: re.findall(r"\.(\w+)\(", code.replace(OTHER, ""))[-1])
def test_shared_members(code, names, tmp_path):
    analysis = eval(code, names)
    assert "\n" not in repr(analysis)
    assert analysis.explore().code == code
    for same in (analysis.replace(), pickle.loads(pickle.dumps(analysis))):
        pd.testing.assert_frame_equal(same.table, analysis.table)
        assert same.methods() == analysis.methods()
    if hasattr(analysis, "n_jobs"):
        pd.testing.assert_frame_equal(eval(f"{code}.replace(n_jobs=1)", names).table, analysis.table)

    card = analysis._repr_html_()
    assert card == analysis._repr_html_()
    folder = analysis.save(tmp_path / "out")  # which draws every kind of plot
    assert "<script" not in card + (folder / "report.html").read_text(encoding="utf-8")
    assert json.loads((folder / "analysis.json").read_text())["code"] == code
    assert len(pd.read_csv(folder / "table.tsv", sep="\t")) == len(analysis.table)
    assert not [path.name for path in folder.glob("*.tsv") if "\t=" in "\t" + path.read_text().replace("\n", "\t")]
    assert {f"{name}.nii.gz" for name in analysis.maps} <= {path.name for path in folder.iterdir()}
    assert plt.get_fignums() == []
