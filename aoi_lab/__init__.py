"""Experiments: the `aoi-gym` command, studies, reports and the paper's figures."""

from aoi_lab.own_agents import prefer_own_agents

prefer_own_agents()
