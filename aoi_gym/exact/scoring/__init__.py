"""From the chain and a policy to its long-run figures."""
