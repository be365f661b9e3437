"""A whole study: from its folder, through each subject, to the group."""
