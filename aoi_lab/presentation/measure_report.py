"""What `aoi-gym measure` tells."""

from typing import Any

from aoi_gym.logs.ages.measurement import PARTS, Measurement
from aoi_gym.logs.ages.silences import roughly
from aoi_gym.support.files import listed, printable
from aoi_lab.presentation.output import Output, column_in_words, in_milliseconds

_CAUSES = {
    "seldom": "updating too seldom",
    "least_delay": "the path's least delay",
    "rest": "queues and losses, which a better sender could save",
}
_ADVICE = {
    "seldom": "Work on the source: updating twice as often would halve the largest part.",
    "least_delay": "Work on the path: no sender can get below its least delay.",
    "rest": "Work on the sender: the largest part comes from updates that wait or are lost.",
}


def show(found: Measurement, trace_command: str, has_offset: bool, output: Output) -> str:
    """Returns the advice."""
    over = f", over {len(found.topics)} topics" if found.topics else ""
    whose = " of the echo" if found.is_of_echo else ""
    quantiles = ", ".join(
        f"{level:.0%} {in_milliseconds(age)}" for level, age in found.quantiles_seconds.items()
    )
    if found.silent_seconds:
        output.say(
            f"Nothing came in the last {roughly(found.silent_seconds)}"
            f"{' of a topic' if found.topics else ''}. The figures run up to the last sending."
        )
    output.say(
        f"The mean age{whose} was {in_milliseconds(found.average_age_seconds)} ms{over}.\n"
        f"  Just before a delivery it was {in_milliseconds(found.average_peak_age_seconds)} ms on "
        f"average (the peak age), and never over {in_milliseconds(found.largest_age_seconds)} ms.\n"
        f"  Quantiles over time, in ms: {quantiles}."
    )
    if found.exceeds_deadline is not None:
        output.say(f"  It was past the deadline {found.exceeds_deadline:.2%} of the time.")
    _show_losses_and_pauses(found, output)
    output.table(
        ("where the age comes from", "ms", "share"),
        (
            (_CAUSES[part], in_milliseconds(seconds), f"{seconds / found.average_age_seconds:z.0%}")
            for part, seconds in found.parts_seconds.items()
        ),
    )
    if found.topics:
        _show_topics(found, output)
    guessed = "is estimated from the log" if found.rate_bits_a_second else "and size are guesses"
    advice = _advice(found)
    output.say(
        f"{advice}\nTo compare senders on this traffic (the rate {guessed}; "
        f"correct what you know better):\n  {trace_command}"
    )
    if found.updates > found.description["rows"]:
        output.say("This log lacks the updates that never came, so prefer the sender's capture.")
    output.say()
    _show_reading(found, has_offset, output)
    return advice


def _advice(found: Measurement) -> str:
    if found.silent_seconds > 2 * found.average_age_seconds:
        return "Find out first why the deliveries stopped."
    if 2 * (found.age_within_runs_seconds or found.average_age_seconds) < found.average_age_seconds:
        return "Most of the age comes from a pause. --start and --stop measure one run."
    return _ADVICE[found.largest_part]


def _show_losses_and_pauses(found: Measurement, output: Output) -> None:
    if found.losses_known:
        output.say(
            f"  Of {found.updates:,} updates, {found.lost:,} never arrived "
            f"({found.lost / found.updates:.1%}) and {found.outdated:,} came after a newer one."
        )
    else:
        output.say(
            f"  Of {found.updates:,} updates that arrived, {found.outdated:,} came after a newer "
            "one. Losses are unknown, as the log has no numbers to tell them by; any would count "
            "as updating too seldom."
        )
    if found.age_within_runs_seconds is not None:
        pauses = ", ".join(map(roughly, found.pauses_seconds))
        output.say(
            f"  That includes a pause with no updates ({pauses}). Within the runs, the mean age "
            f"was {in_milliseconds(found.age_within_runs_seconds)} ms."
        )
    if found.set_aside:
        output.say(f"  Not counted, as latched or housekeeping: {listed(found.set_aside)}.")


def _show_topics(found: Measurement, output: Output) -> None:
    rows = []
    for topic, one in found.topics.items():
        ages = [one.average_age_seconds, one.quantiles_seconds[0.95], *one.parts_seconds.values()]
        lost = f"{one.lost:,}" if one.losses_known else "unknown"
        rows.append([printable(topic), *map(in_milliseconds, ages), lost])
    columns = (
        "topic",
        "mean (ms)",
        "95% (ms)",
        *(part.replace("_", " ") for part in PARTS),
        "lost",
    )
    output.table(columns, rows)


def _show_reading(found: Measurement, has_offset: bool, output: Output) -> None:
    read = found.description
    joined = f", joined by {read['joined_by']}" if "joined_by" in read else ""
    output.say(f"Read {read['rows']:,} rows ({read['format']}{joined}).")
    for role, other in (("sent", "the received time less"), ("received", "the sent time plus")):
        derived = f"{other} " if read.get("delay_is") == f"{role}_column" else ""
        output.say(f"  {role}: {derived}{column_in_words(read[f'{role}_column'])}")
    if found.is_of_echo:
        output.say("These are round trips, so at the far end the age is less, by the way back.")
        return
    bounds = found.offset_bounds_seconds
    if bounds is not None and bounds[0] <= bounds[1]:
        low, high = map(in_milliseconds, bounds)
        output.say(f"By the round trips, the receiver's clock is {low} to {high} ms ahead.")
    if not has_offset:
        output.say("The two clocks are taken to agree; if they do not, give --offset.")


def as_data(found: Measurement) -> dict[str, Any]:
    def figures(one: Measurement) -> dict[str, Any]:
        whole = ("curves", "topics", "offset_bounds_seconds", "rate_bits_a_second", "description")
        own = {name: value for name, value in vars(one).items() if name not in whole}
        return own | {"largest_part": one.largest_part}

    topics = found.topics or dict.fromkeys(found.curves, found)
    return figures(found) | {
        "topics": [{"topic": topic} | figures(one) for topic, one in topics.items()],
        "offset_bounds_seconds": found.offset_bounds_seconds,
        "rate_bits_a_second": found.rate_bits_a_second,
        "read": found.description,
    }
