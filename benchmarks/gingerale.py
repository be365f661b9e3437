"""How far our ALE is from GingerALE's own output for 38 finger-tapping experiments."""

import nibabel as nib
import numpy as np
from common import public_data, report
from scipy import stats

import fmrimeta_nb as fm

folder = public_data("gingerale")
ale = fm.AleMetaAnalysis(folder / "foci.txt", mask=folder / "mask.nii.gz")
value, p, labels = (nib.load(folder / f"{name}.nii.gz").get_fdata()[..., 0] for name in ("ale", "p", "clusters"))
z_error = np.abs(ale.maps["z"].get_fdata() - stats.norm.isf(p))[p < 0.05].max()
report("Largest difference in ALE", f"{np.abs(ale.maps['ale'].get_fdata() - value).max():.1e}")
report("Largest difference in z where p < 0.05", f"{z_error:.3f}")
report("Voxels with another cluster label", f"{(ale.maps['labels'].get_fdata() != labels).sum()}")
report("Smallest volume that survives", f"{ale.cluster_threshold:,.0f} mm³")
