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
    "fm.GpMetaAnalysis(foci, voxel_size=4.0)",
    "fm.GpMetaAnalysis(foci, signs='positive').contrast(second)",
    "fm.Connectivity(series, kind='coherence', tr=2.0)",
    "fm.SeedConnectivity(bold, (0.0, 0.0, 0.0))",
    "fm.Components(data, n_components=4, drop=(2,))",
    "fm.Components(data, n_components=4).dual_regression()",
    "fm.TripletAnalysis(series, n_surrogates=10)",
    "fm.TripletAnalysis(series, null='published').correspondence(second)",
    "fm.Ppi(data, events, seed='=1+1', tr=2.0)",
    "fm.Ppi(data, events, seed=(0.0, 0.0, 0.0), deconvolve=True)",
    "fm.PathModel(series, '<script> -> =1+1 -> d')",
    "fm.PathModel(series, 'V1 -> V5 -> SPC').difference(events, ('Attention', 'Photic'), tr=2.0)",
    "fm.Dcm(series, events, 'Photic -> V1 -> V5 -> SPC', tr=2.0)",
    "fm.Dcm(series, events, 'Photic -> V1 -> V5', tr=2.0).compare((('<script>', 'Photic -> V5'),))",
    "fm.RoiAnalysis(images, (('<script>', (18.0, -78.0, 0.0)), ('=1', 'Insula_L')))",
    "fm.Vbm(images, design=design, contrast='b - <script>', min_density=0.0, n_perm=20)",
    "fm.Motion(parameters)",
    "fm.register(moving, kind='rigid')",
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
    images["foci"] = fm.ImageMetaAnalysis(group.effects, group.variances).to_foci(threshold=2.5, min_voxels=4)
    images["data"] = fm.simulate.planted_sources(2, n_scans=40).bold
    images["series"] = [table.set_axis([*W, "d"], axis=1) for table in fm.simulate.planted_network(4, n_nodes=4).series]
    head = fm.simulate.planted_motion(5, voxel_size=6)
    images |= {"moving": head.bold, "parameters": head.motion}
    return {"fm": fm, "w": W, "events": run.events.assign(trial_type="<script>"), **images}


@pytest.mark.parametrize("code", CODES, ids=lambda code: re.findall(r"\.(\w+)\(", code.replace(OTHER, ""))[-1])
def test_shared_members(code, names, tmp_path):
    if "Gp" in code:
        names = names | {"second": fm.GpMetaAnalysis(names["foci"])}
    if "Triplet" in code:
        names = names | {"second": fm.TripletAnalysis(names["series"][0])}
    if "Ppi" in code:
        names = names | {"data": names["series"][0][:80] if "tr=" in code else names["bold"]}
    if "V1" in code:
        names = names | dict(fm.simulate.planted_dynamics(n_scans=100))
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
