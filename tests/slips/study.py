"""Small, clean, simulated inputs, for tests that disturb them."""

from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

AFFINE = nib.affines.from_matvec(np.eye(3) * 4, [-50, -34, 44])
BLOB = (slice(2, 5),) * 3  # round (-38, -22, 56)
PEAK = (3, 3, 3)
SHAPE = (8, 7, 6)


def response(events, n_scans=150, tr=2.0, delay=0.0):
    """SPM's double Gamma for each event, of which an instant has the area of one second."""
    t = np.arange(0, 32, 0.02)
    hrf, fine = stats.gamma.pdf(t, 6) - stats.gamma.pdf(t, 16) / 6, np.zeros(int((n_scans + 2) * tr * 50))
    for onset, duration in zip(events["onset"], events["duration"], strict=True):
        steps = max(round(duration * 50), 1)
        fine[round(onset * 50) :][:steps] += 1 if duration else 50
    return np.convolve(fine, hrf / hrf.sum())[np.rint((np.arange(n_scans) * tr + delay) * 50).astype(int)]


def image(data, affine=AFFINE, space="mni"):
    result = nib.Nifti1Image(np.asarray(data, np.float32), affine)
    result.set_sform(affine, space)
    return result


def run_of(signal, seed=0):
    data = 100 + 0.3 * np.random.default_rng(seed).normal(size=(*SHAPE, len(signal)))
    data[BLOB] += signal
    data[PEAK] += signal / 2
    return image(data)


@cache
def task():
    """A run in which the blob follows words more than faces, and its events."""
    onsets = 6 + 14 * np.arange(20) + np.random.default_rng(1).integers(0, 5, 20)
    events = pd.DataFrame({"onset": onsets * 1.0, "duration": 2.0, "trial_type": ["words", "faces"] * 10})
    return run_of(4 * response(events[::2]) + response(events[1::2])), events


@cache
def group():
    """Twelve images by id, in which patients have more in the blob, and their table."""
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"participant_id": [f"sub-{i:02}" for i in range(1, 13)], "group": ["patient"] * 6 + ["control"] * 6}
    )
    data = rng.normal(size=(12, *SHAPE))
    data[(slice(6), *BLOB)] += 4
    return dict(zip(table["participant_id"], map(image, data), strict=True)), table


def saved(images, folder, name="{}_con.nii"):
    """The paths of images that were written under their keys."""
    paths = [folder / name.format(key) for key in images]
    for path, own in zip(paths, images.values(), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(own.dataobj, own.affine, own.header).to_filename(path)
    return paths


def at_peak(analysis, name="z"):
    return analysis.maps[name].get_fdata()[PEAK]
