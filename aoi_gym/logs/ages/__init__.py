"""The age over continuous time, from a replay's deliveries or a real system's log."""
