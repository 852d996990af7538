"""A fit for readers: the full summary, the plots, the HTML page and the folder of tables."""
