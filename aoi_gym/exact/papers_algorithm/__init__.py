"""The paper's structured value iteration, which `agents.StructuredVIAgent` runs."""
