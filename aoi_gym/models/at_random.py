"""The usual baseline where sending has a price: send in each slot with a fixed chance."""


def best_sending_chance(success: float, price: float) -> float:
    """With the chance q the age is about 1 / (q * success), and the price adds q * price."""
    return 1.0 if price * success <= 1 else (price * success) ** -0.5
