import numpy as np
import pytest
from scipy import stats

import fmrimeta_nb as fm


def test_counts_by_hand(images):
    truth, other = images([[1, 1, 1, 0, 0, 0, 0, -1]]), images([[3, 2, 0, 1, 1, 0, 0, -2]])
    row = fm.compare_maps(truth, other).table.iloc[0]
    assert (row["dice"], row["tpr"], row["fpr"], row["volume_mm3"]) == pytest.approx((4 / 7, 2 / 3, 2 / 5, 32))
    assert row["auc"] == pytest.approx(stats.mannwhitneyu([3, 2, 0], [1, 1, 0, 0, -2]).statistic / 15)
    assert fm.compare_maps(truth, other, threshold=1.5).table["dice"][0] == pytest.approx(0.8)
    assert fm.compare_maps(truth, other, sign="negative").table["dice"][0] == 1


def test_analyses_bring_their_own_threshold_and_mask(small):
    loose = small.replace(correction="none", alpha=0.05)
    table = fm.compare_maps(small, {"same": small, "loose": loose}).table.set_index("map")
    a, b = (side.table["volume_mm3"].sum() for side in (small, loose))
    assert table["dice"].tolist() == pytest.approx([1, 2 * a / (a + b)])
    assert table["fpr"]["loose"] == pytest.approx((b - a) / (64 * np.sum(small.mask.dataobj, dtype=int) - a))


def test_refusals(images):
    with pytest.raises(fm.InputError, match="marks none"):
        _ = fm.compare_maps(images([[0, 0]]), images([[1, 0]])).table
    with pytest.raises(fm.InputError, match="nothing to compare"):
        fm.compare_maps(images([[0, 1]]))
