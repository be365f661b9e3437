"""Cards, figures, the explorer and the report. Nothing here knows a particular analysis."""
