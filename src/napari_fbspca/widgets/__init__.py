"""The panel, the docks, and their parts."""
