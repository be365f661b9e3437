"""What each analysis says and shows. A module here mirrors the one that computes."""
