"""Runs of scans, the events that go with them, and the voxels that hold a signal."""

import os
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from ...errors import InputError, counted, listed, quoted
from ..volumes.images import Grid, list_images, make_image, open_image, read_volume, read_volumes
from ..volumes.masks import Mask
from .events import read_events, repetition_time
from .series import read_series


def each(value: Any) -> tuple[Any, ...]:
    """One run's thing, or several runs' things, as a tuple."""
    return value if isinstance(value, tuple) else (value,)


def per_run(value: Any, n_runs: int) -> tuple[Any, ...]:
    """As `each`, for something that may be None."""
    return (None,) * n_runs if value is None else each(value)


def holds_images(source: Any) -> bool:
    """Whether `source` means images, rather than region series."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str | os.PathLike):
        return not os.fspath(first).lower().endswith((".csv", ".tsv", ".txt", ".1d", ".xlsx", ".xls"))
    return isinstance(first, nib.spatialimages.SpatialImage)


def snapshot_runs(source: Any, name: str = "bold") -> Any:
    """A read-only 4D image of our own, or a tuple of them on one grid. A list of 3D images is one run."""
    images = [open_image(item, name) for item in list_images(source, name)]
    scans = [int(np.prod(image.shape[3:])) for image in images]
    if max(scans) == 1 < len(images):
        return _snapshot(images, name, None, source)
    if min(scans) == 1:
        raise InputError(f"{name} must be a run of scans (4D), but is a single 3D volume. Give the whole time series.")
    sources = list_images(source, name)
    runs = [_snapshot([images[0]], name, None, sources[0])]
    grid = Grid(runs[0].shape[:3], runs[0].affine)
    runs += [_snapshot([images[i]], f"{name}[{i}]", grid, sources[i]) for i in range(1, len(images))]
    return runs[0] if len(runs) == 1 else tuple(runs)


def snapshot_regions(name: str, source: Any, runs: Any) -> Any:
    """A read-only image of whole numbers on the grid of `runs`: 0 outside, and a label from 1 within each region."""
    run = each(runs)[0]
    if isinstance(run, pd.DataFrame):
        raise InputError(
            f"{name} applies to images, but the data are region series, which take no {name}. Leave it out."
        )
    data, grid, notes = read_volume(source, name, like=Grid(run.shape[:3], run.affine), resample="nearest")
    values = np.nan_to_num(data[..., 0])
    if not values.any():
        raise InputError(f"{name} is empty: it marks no voxel of the run. Check the image and its space.")
    if (values < 0).any() or (values != np.round(values)).any():
        values, notes = values != 0, (*notes, f"{name} does not hold labels; all voxels that are not zero were used.")
    return _frozen(make_image(values.astype(np.int32), grid.affine, "aligned"), notes, source)


def snapshot_mean(source: Any, name: str) -> Any:
    """A read-only 3D image without NaNs: the source, or its mean over time."""
    image = open_image(source, name)
    data, grid, notes = read_volumes(image, name)
    mean = make_image(
        np.nan_to_num(data.mean(axis=3)), grid.affine, "mni" if image.header.get("sform_code") == 4 else "aligned"
    )
    return _frozen(mean, tuple(dict.fromkeys([*image.extra.get("notes", ()), *notes])), source)


def snapshot_events(source: Any, runs: Any) -> Any:
    """A table of events for one run, or a tuple of one for each. What reading did is in each table's ``attrs``."""
    several, n_runs = isinstance(source, list | tuple), len(each(runs))
    if several and len(source) != n_runs:
        raise InputError(f"events has {counted(len(source), 'table')} for {counted(n_runs, 'run')}. Give one for each.")
    tables = []
    for i in range(n_runs):
        notes = ["The same events were used for all runs."] if i == 1 and not several else []
        table = read_events(source[i] if several else source, notes, f"events[{i}]" if several else "events")
        given = source[i] if several else source
        table.attrs = {"notes": [*getattr(given, "attrs", {}).get("notes", []), *notes]}
        tables.append(table)
    return tables[0] if n_runs == 1 else tuple(tables)


def snapshot_confounds(source: Any, runs: Any) -> Any:
    """A table of confounds for one run, or a tuple of one for each. Runs may have different columns."""
    n_runs = len(each(runs))
    several = isinstance(source, list | tuple) and (n_runs > 1 or len(source) == 1)
    if n_runs > 1 and not (several and len(source) == n_runs):
        raise InputError(f"confounds must be a list of {n_runs} tables, one for each run.")
    tables = [read_series(item, [], "confounds")[0] for item in (source if several else [source])]
    tables = [table.rename(columns=lambda name: name.replace("region_", "confound_")) for table in tables]
    return tables[0] if n_runs == 1 else tuple(tables)


def confound_values(table: pd.DataFrame | None, n_scans: int, notes: list[str]) -> np.ndarray:
    """One run's confounds as scans × columns, without gaps."""
    if table is None:
        return np.zeros((n_scans, 0))
    if len(table) != n_scans:
        raise InputError(f"confounds has {counted(len(table), 'row')}, but the run has {n_scans} scans.")
    if table.isna().any(axis=None):
        notes.append("Missing values in the confounds were replaced by their columns' means.")
    return table.fillna(table.mean()).fillna(0).to_numpy()


def snapshot_series(source: Any, name: str = "bold") -> Any:
    """Region series of one run, or a tuple of several, without the regions that are constant or have NaNs."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    if hasattr(type(first), "affine"):
        raise InputError(f"{name} must be time × region tables, but is an image. RoiAnalysis extracts such series.")
    notes = list(getattr(first, "attrs", {}).get("notes", []))
    tables = read_series(source, notes, name)
    usable = np.all([table.notna().all() & (table.max() > table.min()) for table in tables], axis=0)
    if not usable.any():
        raise InputError(f"No region of {name} has a series that varies and is free of NaNs.")
    if not usable.all():
        notes.append(f"Left out, as constant or with NaNs: {listed(map(quoted, tables[0].columns[~usable]))}.")
    tables = [table.loc[:, usable] for table in tables]
    tables[0].attrs = {"notes": list(dict.fromkeys(notes))}
    return tables[0] if len(tables) == 1 else tuple(tables)


def snapshot_data(name: str, source: Any) -> Any:
    """Runs of images or of region series, whichever `source` holds."""
    return snapshot_runs(source, name) if holds_images(source) else snapshot_series(source, name)


def settle_timing(tr: Any, runs: tuple[Any, ...], events: tuple[pd.DataFrame, ...]) -> tuple[float, list[str]]:
    """The TR of these runs (images or series), checked against their events, and notes."""
    notes = [note for table in events for note in table.attrs.get("notes", [])]
    if tr is None and isinstance(runs[0], pd.DataFrame):
        raise InputError("Region series carry no TR. Pass it in seconds as tr=.")
    images = [None if isinstance(run, pd.DataFrame) else run for run in runs]
    values = {repetition_time(tr, image, table, notes) for image, table in zip(images, events, strict=True)}
    if len(values) > 1:
        raise InputError(f"The runs' headers give different TRs, {sorted(values)}. Analyse them apart, or pass tr=.")
    (tr,) = values
    for i, (run, table) in enumerate(zip(runs, events, strict=True)):
        length, last = tr * (len(run) if images[i] is None else run.shape[3]), table["onset"].max()
        if last >= length:
            cause = (
                "They seem to be in milliseconds: divide by 1000."
                if last > 20 * length
                else "Check tr, or remove them."
            )
            raise InputError(
                f"{counted(int((table['onset'] >= length).sum()), 'event')} of run {i + 1} begin after its end: it "
                f"lasts {length:g} s, and the last onset is {last:g}. {cause}"
            )
        if table["duration"].max() > 1.5 * length:
            raise InputError(
                f"An event of run {i + 1} lasts longer than the run's {length:g} s. Give durations in seconds."
            )
    return tr, list(dict.fromkeys(notes))


def signal_mask(runs: tuple[Any, ...], regions: Any, name: str, space: str | None = None) -> Mask:
    """The voxels that vary and are finite in all runs: within `regions`, or else brighter than the background."""
    usable = np.ones(runs[0].shape[:3], bool)
    for run in runs:
        usable &= run.dataobj.max(axis=3) > run.dataobj.min(axis=3)  # false for NaN too
    notes = [note for image in (*runs, regions) if image is not None for note in image.extra["notes"]]
    if regions is not None:
        wanted = regions.dataobj > 0
        if lost := int((wanted & ~usable).sum()):
            notes.append(f"Left out of {name}: {counted(lost, 'voxel')} whose series is constant or has NaNs.")
    else:
        mean = np.nan_to_num(runs[0].dataobj.mean(axis=3))
        has_baseline = usable.any() and np.median(mean[usable]) > 0 and (mean[usable] < 0).mean() < 0.05
        wanted = mean > 0.2 * np.percentile(mean[usable], 98) if has_baseline else usable
        notes.append(
            f"No {name} was given. Used {counted(int((wanted & usable).sum()), 'voxel')} that vary, have no NaNs"
            f"{' and are brighter than the background' * bool(has_baseline)}."
        )
    if not (wanted & usable).any():
        raise InputError(
            f"No voxel{f' of {name}' * (regions is not None)} has a series that varies and is free of NaNs."
        )
    return Mask(
        wanted & usable,
        runs[0].affine,
        tuple(notes),
        "mni" if space == "MNI" or runs[0].header["sform_code"] == 4 else "aligned",
    )


def voxel_series(run: Any, mask: Mask, standardize: bool) -> np.ndarray:
    """Scans × the mask's voxels in single precision, without their means and perhaps with unit variance."""
    series = run.dataobj[mask.inside].T
    series -= series.mean(axis=0, dtype=float).astype(np.float32)
    return series / np.maximum(series.std(axis=0), 1e-30) if standardize else series


def mean_image(run: Any) -> Any:
    """The run's mean scan as bytes, to draw results on."""
    mean = np.nan_to_num(run.dataobj.mean(axis=3))
    shown = np.abs(mean) if (mean < 0).mean() < 0.05 else (mean != 0).astype(float)
    top = np.percentile(shown[shown > 0], 99) if shown.any() else 1
    return make_image(np.clip(shown / top * 200, 0, 255).astype(np.uint8), run.affine, "aligned")


def _snapshot(images: list[Any], name: str, like: Grid | None, source: Any) -> Any:
    first = images[0]
    is_snapshot = len(images) == 1 and first.extra.get("frozen") and isinstance(first.dataobj, np.ndarray)
    is_snapshot = is_snapshot and not first.dataobj.flags.writeable
    if is_snapshot and (like is None or like.matches(Grid(first.shape[:3], first.affine))):
        return first
    data, grid, notes = read_volumes(images, name, like=like)
    is_nifti = isinstance(first.header, nib.Nifti1Header)
    run = make_image(data, grid.affine, "mni" if is_nifti and first.header["sform_code"] == 4 else "aligned")
    zooms = first.header.get_zooms()
    run.header.set_zooms((*run.header.get_zooms()[:3], zooms[3] if len(images) == 1 else 0))
    run.header.set_xyzt_units("mm", first.header.get_xyzt_units()[1] if is_nifti else "unknown")
    run.extra["high_pass"] = first.extra.get("high_pass")
    return _frozen(run, (*first.extra.get("notes", ()), *notes), source)


def _frozen(image: Any, notes: tuple[str, ...], source: Any) -> Any:
    image.dataobj.flags.writeable = False
    image.extra.update(frozen=True, notes=notes)
    if isinstance(source, str | os.PathLike):
        image.extra["path"] = os.fspath(source)
    return image
