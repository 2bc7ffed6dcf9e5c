"""A 3D map: a set of classes that are tied together, as projections of one density."""
