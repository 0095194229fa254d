"""Several sources that share one link, built on the parts for a single one."""
