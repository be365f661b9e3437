"""Files and users' objects in, checked tables and arrays out."""
