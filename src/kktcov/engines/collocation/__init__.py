"""Collocation: the whole path is unknown, and the dynamics are constraints on it."""
