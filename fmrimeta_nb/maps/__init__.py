"""What analyses with a map share: thresholds, cluster tables and pictures."""
