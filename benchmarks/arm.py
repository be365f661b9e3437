"""The compiled kernels on 64-bit ARM, under Debian's ``qemu-user``, against this machine's results.

It needs Debian 12, whose Python for ARM it unpacks into a temporary folder, with the ARM wheels of the versions that
are installed here.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
from common import report

ROOT = Path(__file__).parents[1]
PROGRAM = """
import pickle, platform, sys
import numpy as np
import fmrimeta_nb as fm

pain, group = fm.datasets.load_pain(), fm.simulate.planted_subjects(10, effect=1.5)
series = fm.simulate.planted_network(6, n_nodes=8).series
analyses = {
    "ALE, cluster size": (fm.AleMetaAnalysis(pain, n_perm=200), "z"),
    "ALE, TFCE": (fm.AleMetaAnalysis(pain, correction="tfce", voxel_size=4, n_perm=40), "z"),
    "MKDA": (fm.KdaMetaAnalysis(pain, n_perm=100), "z"),
    "A group, TFCE": (fm.ClusterInference(group.effects, correction="tfce", n_perm=100), "statistic"),
    "Mixed effects, mass": (fm.ImageMetaAnalysis(group.effects, group.variances, correction="mass", n_perm=64), "z"),
    "Triplets": (fm.TripletAnalysis(series, n_surrogates=20, correction="none", alpha=0.5), None),
}
results = {
    name: (own.table.to_dict("list"), [np.asarray(own.maps[key].dataobj) for key in ("labels", kind) if kind])
    for name, (own, kind) in analyses.items()
}
with open(sys.argv[1], "wb") as file:
    pickle.dump((platform.machine(), results), file)
"""


def arm_python(folder: Path) -> list[str]:
    """The command that runs it."""
    for name in ("lists/partial", "debs/partial", "cache"):
        (folder / name).mkdir(parents=True)
    (folder / "status").touch()
    places = {"State::Lists": "lists", "State::status": "status", "Cache": "cache", "Cache::archives": "debs"}
    apt = ["apt-get", "-qq", "-oAPT::Architecture=arm64", "-oAPT::Architectures::=arm64"]
    apt += [f"-oDir::{key}={folder / name}" for key, name in places.items()]
    subprocess.run([*apt, "update"], check=True)
    wanted = ["python3.11", "libstdc++6", "libgomp1"]
    subprocess.run([*apt, "install", "-y", "-d", "--no-install-recommends", *wanted], check=True)
    for package in (folder / "debs").glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, folder / "root"], check=True)
    pins = [f"{name}=={metadata.version(name)}" for name in ("numpy", "scipy", "numba", "pandas")]
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_26", "_2_27", "_2_28")]
    pip = [sys.executable, "-m", "pip", "install", "-q", "--only-binary=:all:", "--python-version=3.11", *platforms]
    subprocess.run([*pip, f"--target={folder / 'site'}", ROOT, *pins], check=True)
    return ["qemu-aarch64", "-cpu", "neoverse-n1", "-L", str(folder / "root"), str(folder / "root/usr/bin/python3.11")]


def main() -> None:
    if not shutil.which("qemu-aarch64"):
        sys.exit("Install Debian's qemu-user.")
    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name), []
        emulated = arm_python(folder), os.environ | {"PYTHONPATH": str(folder / "site"), "OPENBLAS_NUM_THREADS": "1"}
        for python, env in (([sys.executable], None), emulated):
            subprocess.run([*python, "-c", PROGRAM, folder / "results"], cwd=folder, env=env, check=True)
            found.append(pickle.loads((folder / "results").read_bytes()))
    (machine, here), (other, there) = found
    report("Machines", f"{machine} and {other}")
    for name in here:
        (a, maps), (b, others) = ((pd.DataFrame(table), maps) for table, maps in (here[name], there[name]))
        numbers = a.select_dtypes("number").columns
        same = a.shape == b.shape and a.drop(columns=numbers).equals(b.drop(columns=numbers))
        gap = ((a[numbers] - b[numbers]).abs() / a[numbers].abs().clip(1e-12)).max(axis=None) if same else np.nan
        words = [f"Rows: {len(a)}, {'the same' if same else 'not the same'}; numbers within {gap:.0e}, relative"]
        if maps:
            words.append(f"{(maps[0] != others[0]).sum()} voxels in another cluster")
        report(name, "; ".join(words))


if __name__ == "__main__":
    main()
