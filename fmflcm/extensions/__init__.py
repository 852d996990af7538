"""Our additions to the paper's method, each in a folder. The files here join them together."""
