"""From statistics to p values, thresholds and clusters."""
