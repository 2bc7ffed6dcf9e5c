"""The public classes and functions. What stands here is kept for good."""
