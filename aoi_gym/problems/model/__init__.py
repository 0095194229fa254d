"""A model of the user's own: its base class, environments, simulation and exact tools."""
