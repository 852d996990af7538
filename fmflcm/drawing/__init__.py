"""Charts as plain data, drawn by Matplotlib for a notebook or as SVG for the report."""
