"""One sub-package for each paper, and the parts that the models of product markets share."""
