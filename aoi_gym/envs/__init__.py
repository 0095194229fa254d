"""The Gymnasium environments and the Stable-Baselines3 adapter."""
