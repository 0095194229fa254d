"""Compiled play of a policy against a list of arrivals, drawn or recorded."""
