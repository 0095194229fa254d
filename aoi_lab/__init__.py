"""Experiments: the `aoi-gym` command, studies, reports and the paper's figures."""

from aoi_lab.inputs.own_agents import prefer_own_agents

prefer_own_agents()
