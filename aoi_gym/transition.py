"""One slot of the link. Environments, simulator, replay and exported matrices all run this."""


def advance(
    age: int,
    remaining: int,
    size: int,
    doomed: bool,
    arrival: int,
    arrival_doomed: bool,
    switch: bool,
) -> tuple[int, int, int, bool, bool, bool]:
    """Return the next (age, remaining, size, doomed), and whether the slot delivered, preempted.

    An update is doomed if its transmission will fail; that is drawn on arrival and hidden.
    """
    preempted = False
    if switch and arrival > 0:
        preempted = remaining > 0
        remaining = size = arrival
        doomed = arrival_doomed
    if remaining > 1:
        return age + 1, remaining - 1, size, doomed, False, preempted
    if remaining == 1 and not doomed:
        return size, 0, 0, False, True, preempted
    return age + 1, 0, 0, False, False, preempted
