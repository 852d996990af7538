"""Reading files and frames into a `Panel`, and writing files safely."""
