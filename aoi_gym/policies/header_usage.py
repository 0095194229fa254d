"""The comment that tells how to call a generated `aoi_should_switch`."""


def units_of(slot_seconds: float | None, rate: float | None) -> str:
    """`rate` is in bit/s."""
    if slot_seconds is None:
        return "slots"
    slots = f"slots of {float(slot_seconds):g} s"
    if rate is None:
        return slots
    return (
        f"{slots}; at the link's {rate:.10g} bit/s a slot carries {rate * slot_seconds:.10g} bits"
    )


def usage(buffer: bool, randomises: bool = False) -> str:
    """Lines of a C comment. The tests compile those that begin with three spaces."""
    return _USAGE.format(
        draw=", uniform()" if randomises else "",
        skipped=_HOLDS if buffer else "",
        held_starts=_HELD_STARTS if buffer else "",
    )


_HOLDS = """
 *       else if (busy) held = takes, held_born = now;"""
_HELD_STARTS = """
 *       if (held > 0) start(held_born, now, held);"""
_USAGE = """
 * age is the RECEIVER's: the time since the last update that it got was made. It is not the age of
 * the update being sent. remaining is the time that this one still needs, size its age once it is
 * through, and arrival the time that the new one would take. Use it so, with times in slots:
 *
 *   static double received_born, born, ends, held, held_born;
 *   static int busy;
 *   static unsigned long whole(double t) {{ return t < 1 ? 1 : (unsigned long)(t + 0.5); }}
 *   static void start(double made, double now, double takes) {{
 *       born = made, ends = now + takes, busy = 1, held = 0; send_update(made);
 *   }}
 *   void on_new_update(double now, double takes) {{
 *       unsigned long size = busy ? whole(ends - born) : 0, left = busy ? whole(ends - now) : 0;
 *       if (left == size && size > 1) left--;
 *       if (aoi_should_switch(whole(now - received_born), left, size, whole(takes){draw}))
 *           start(now, now, takes);{skipped}
 *   }}
 *   void on_update_sent(double now, int delivered) {{
 *       if (delivered) received_born = born;
 *       busy = 0;{held_starts}
 *   }}
"""
