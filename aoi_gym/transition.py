"""One slot of the link. Environments, simulator, replay and exported matrices all run this."""

# (age, remaining, size, secret, held, held_size, held_secret). `held` is the size of the update in
# the buffer or 0, and `held_size` is that plus the slots since its arrival.
#
# An update's secret is drawn on its arrival and never shown. Its lowest bit says that the
# transmission will fail. The rest is the number of slots by which it is shorter than it shows.
State = tuple[int, int, int, int, int, int, int]


def advance(
    state: State, arrival: int, arrival_secret: int, switch: bool, buffer: bool
) -> tuple[State, bool, bool, bool]:
    """Return the next state, and whether the slot delivered, preempted and sent."""
    age, remaining, size, secret, held, held_size, held_secret = state
    preempted = False
    if arrival:
        held = 0
        if switch:
            preempted = remaining > 0
            remaining, size, secret = arrival, arrival, arrival_secret
        elif buffer and remaining:
            held, held_size, held_secret = arrival, arrival + 1, arrival_secret
    elif held:
        if remaining:
            held_size += 1
        else:
            remaining, size, secret, held = held, held_size, held_secret, 0

    if not remaining:
        return (age + 1, 0, 0, 0, 0, 0, 0), False, False, False
    if remaining > 1 + (secret >> 1):
        state = (age + 1, remaining - 1, size, secret, held, held_size, held_secret)
        return state, False, preempted, True
    delivered = secret & 1 == 0
    age = size - remaining + 1 if delivered else age + 1
    return (age, 0, 0, 0, held, held_size, held_secret), delivered, preempted, True


def at_rest(age: int) -> State:
    """An idle link with an empty buffer."""
    return age, 0, 0, 0, 0, 0, 0


def coast(state: State, most: int) -> tuple[State, int]:
    """Pass up to `most` slots in which no update arrives, ends or starts. Returns their number."""
    age, remaining, size, secret, held, held_size, held_secret = state
    if remaining > 0:
        slots = min(most, remaining - 1 - (secret >> 1))
        remaining -= slots
    else:
        slots = 0 if held else most
    return (age + slots, remaining, size, secret, held, held_size + slots, held_secret), slots


def seen_in_slots(state: State, ticks_a_slot: int, largest_size: int) -> tuple[int, int, int]:
    """The (age, remaining, size) that a rule is shown, if the link runs on a finer clock."""
    half = ticks_a_slot // 2
    age = max((state[0] + half) // ticks_a_slot, 1)
    if state[1] == 0:
        return age, 0, 0
    size = min(max((state[2] + half) // ticks_a_slot, 1), largest_size)
    return age, max(min((state[1] + half) // ticks_a_slot, size - 1), 1), size
