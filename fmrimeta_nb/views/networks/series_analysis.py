"""What `SeriesAnalysis` says and shows."""

from typing import Any

from ...errors import InputError, counted, listed, quoted
from ...inputs import options
from ...networks.series_analysis import Cleaned, SeriesAnalysis
from ..analysis import AnalysisView, reads


class SeriesAnalysisView(AnalysisView):
    analysis: SeriesAnalysis
    cleaned = reads(Cleaned)

    def details(self) -> dict[str, str]:
        """The data come first."""
        return dict.fromkeys(["series", "confounds"], "") | super().details()

    @property
    def extent(self) -> str:
        lengths = sorted({len(run) for run in self.cleaned.runs})
        scans = f"{lengths[0]:,}" + f" to {lengths[-1]:,}" * (len(lengths) > 1)
        return f"{len(self.cleaned.regions)} regions in {counted(len(self.cleaned.runs), 'run')} of {scans} scans"

    def confound_methods(self) -> list[str]:
        return ["Confounds were first regressed out of each run."] * (self.analysis.confounds is not None)

    def places_of(self, name: str, regions: Any, count: int) -> list[int]:
        """The places of `count` different regions that the user named in the argument `name`."""
        names = options.names(name, regions)
        if len(names) != count or len(set(names)) != count:
            raise InputError(f"{name} must name {count} different regions, but is {quoted(regions)}.")
        if unknown := [region for region in names if region not in self.cleaned.regions]:
            raise InputError(
                f"There is no region {quoted(unknown[0])}. There are {listed(map(quoted, self.cleaned.regions), 12)}."
            )
        return self.cleaned.regions.get_indexer(names).tolist()
