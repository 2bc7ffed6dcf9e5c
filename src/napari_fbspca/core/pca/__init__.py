"""Steerable PCA: sums, eigenvectors, the rank test and the Wiener filter."""
