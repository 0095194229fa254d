"""Solvers and evaluation: everything about a link that is computed without sampling."""
