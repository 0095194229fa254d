"""A plain list of arrivals, which environments and replays can play."""
