"""Grids of links, policies and seeds: their definition, execution, storage and report."""
