"""Everything that needs torch or Stable-Baselines3."""
