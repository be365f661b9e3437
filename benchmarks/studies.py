"""Image-based meta-analysis against PyMARE, the Bayesian explorer's delay, and the error rates of both."""

import sys

import nibabel as nib
import numpy as np
from common import public_data, rate, report, seconds
from pymare.estimators import VarianceBasedLikelihoodEstimator

import fmrimeta_nb as fm


def load(path: object) -> nib.Nifti1Image:
    image = nib.load(path)
    return nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)


def as_images(values: np.ndarray) -> nib.Nifti1Image:
    return nib.Nifti1Image(values.T.reshape(100, -1, 1, len(values)).astype(np.float32), np.eye(4))


def speed() -> None:
    public_data("pain21")
    pain = fm.datasets.fetch_pain_images()
    effects, variances, mask = list(map(load, pain.effects)), list(map(load, pain.variances)), load(pain.mask)

    def ours(times: int = 1, n_jobs: int = -1) -> None:
        maps = fm.ImageMetaAnalysis(effects * times, variances * times, mask=mask, n_jobs=n_jobs).maps
        _ = [maps[name] for name in ("effect", "se", "tau2", "z", "p")]

    def theirs() -> None:
        """PyMARE takes no missing studies, so it is given only the voxels that all cover."""
        y, v = (
            np.array([image.dataobj[mask.dataobj > 0] for image in images], float) for images in (effects, variances)
        )
        full = (v > 0).all(axis=0)
        VarianceBasedLikelihoodEstimator("REML").fit(y=y[:, full], v=v[:, full], X=np.ones((len(y), 1)))

    ours()
    own, peer = seconds(ours), seconds(theirs, 1)
    report(
        "REML of 21 studies, from loaded images to maps", f"{own:.2f} s; PyMARE {peer:.1f} s; ratio {peer / own:.0f}"
    )
    report("The same on one thread", f"{seconds(lambda: ours(n_jobs=1)):.2f} s")
    report("210 studies against 21", f"{seconds(lambda: ours(10), 3) / own:.1f} times the time")

    moves = {
        "probability": [0.9, 0.95, 0.99, 0.999],
        "effect_size": [1, 5, 20, 0],
        "x": [0, 10, 20],
        "n_subjects": [5, 10, 15, 21],
    }
    for model in ("fixed", "random"):
        explorer = fm.BayesGroup(effects, variances, mask=mask, model=model).explore()
        priors = [option[1] for option in explorer.controls["prior"].options[1:]]
        delays = {}
        for name, values in (moves | {"prior": priors}).items():

            def move(value: object, control: object = explorer.controls[name], wait: object = explorer.wait) -> float:
                return seconds(lambda: (setattr(control, "value", value), wait()), 1) * 1000

            delays[name] = list(map(move, values))
        refits = delays.pop("n_subjects") if model == "random" else []
        times = np.concatenate(list(delays.values()))
        report(
            f"A move in `BayesGroup`'s explorer, {model}",
            f"median {np.median(times):.0f} ms, worst {times.max():.0f} ms",
        )
    report("A move of the subjects, random", f"median {np.median(refits):.0f} ms")


def rates() -> None:
    rng = np.random.default_rng(0)
    for tau in (0, 0.5, 1.5):
        truth, v = rng.normal(0, 0.7, 100_000), rng.uniform(0.2, 2, (20, 100_000))
        y = rng.normal(0, np.sqrt(v + tau**2))
        null = fm.ImageMetaAnalysis(as_images(y), as_images(v))
        hits = {
            method: null.replace(method=method).maps["p"].get_fdata().ravel() <= 0.05 for method in ("mixed", "fixed")
        }
        report(
            f"False positives at 5 %, τ = {tau}", ", ".join(f"{method} {rate(found)}" for method, found in hits.items())
        )
        covered = []
        for model in ("fixed", "random"):
            for prior in (None, (0, 0.49)):
                group = fm.BayesGroup(as_images(y + truth), as_images(v), model=model, prior=prior)
                low, high = (image.get_fdata().ravel() for image in group.interval())
                covered.append(
                    f"{model}{' with prior' * bool(prior)} {((low < truth) & (truth < high)).mean() * 100:.1f} %"
                )
        report(f"Coverage of 95 % intervals, τ = {tau}", ", ".join(covered))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "rates"]:
        {"speed": speed, "rates": rates}[part]()
