"""For engineers: which sender keeps my receiver freshest?

Put your own capture in place of the synthetic one. `aoi-gym trace FILE --rate 500kbit/s` does the
same from the command line, and can write the sender as a C header.
"""

from aoi_gym import traces

capture = traces.read_capture(traces.EXAMPLE)
trace = capture.to_trace(slot="5ms", rate="500kbit/s", true_time=True)
analysis = traces.analyse(trace)

print("Mean age on the second half of the trace, with settings chosen on the first:")
for name, run in sorted(analysis.holdout.items(), key=lambda item: item[1].average_age):
    print(f"  {name:30}{1000 * run.average_age_seconds:7.1f} ms")

verdict = analysis.verdict
saving = 1000 * trace.slot_seconds * verdict.savings["keep_latest"].mean
print(f"Use {verdict.sender}. It saves {saving:.1f} ms over keeping the latest update.")
print("(Hindsight knows the future: it is a bound, and not a sender.)")
