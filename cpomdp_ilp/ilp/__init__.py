"""From a tree to a sparse integer programme, to files, and to solvers."""
