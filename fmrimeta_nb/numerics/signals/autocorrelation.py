"""The lag-one autocorrelation of each voxel's noise, estimated as Worsley et al. (2002) propose."""

import numpy as np

from .filters import smooth

POOLING_FWHM = 15.0


def smoothed_ar1(found: np.ndarray, design: np.ndarray, mask: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """From the autocorrelation `found` in the residuals of each voxel of `mask`, in steps of 0.01.

    Residuals are less autocorrelated than the noise, because the design has absorbed some of it, and one voxel's
    estimate is itself noisy. Both make the tails of t too heavy. So the estimates are averaged over space, and then
    mapped to the coefficient that would give such residuals with this design.
    """
    basis = np.linalg.qr(design)[0]
    volume = np.full((*mask.shape, 1), np.nan)
    volume[mask, 0] = found
    smooth(volume, POOLING_FWHM, zooms)

    forming, scans = np.eye(len(design)) - basis @ basis.T, np.arange(len(design))
    lags, candidates = np.abs(scans[:, None] - scans).ravel(), np.arange(-90, 96) / 100
    lagged, plain = (np.bincount(lags, form.ravel()) for form in (forming[1:].T @ forming[:-1], forming))
    powers = candidates[:, None] ** scans
    return np.interp(volume[mask, 0], np.maximum.accumulate((powers @ lagged) / (powers @ plain)), candidates).round(2)
