"""One synthetic stream in every form: each 100 ms, 20 ms late, with every fourth update lost."""

import json
import shlex
from pathlib import Path

import pytest
from support import FIXTURES
from support.recordings import write_mcap, write_pcap

NUMBERS = range(41)
ARRIVED = [n for n in NUMBERS if n % 4 != 3]
AGE = 0.02 + (0.1**2 + 0.1**2 + 0.2**2) / 2 / 0.4


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *rows]).lstrip() + "\n")


def table(header, form, lost=""):
    rows = (form(100 * n, 100 * n + 20 if n in ARRIVED else None) for n in NUMBERS)
    write("log.csv", header, (row.replace("None", lost) for row in rows))


def seconds(milliseconds, start=0):
    return (
        milliseconds
        if milliseconds is None
        else f"{start + milliseconds // 1000}.{milliseconds % 1000:03}"
    )


def date(milliseconds):
    return (
        milliseconds if milliseconds is None else f"2026-03-01T12:00:{milliseconds / 1000:06.3f}Z"
    )


TABLES = {
    "plain": ("sent,received", lambda s, r: f"{seconds(s)},{seconds(r)}"),
    "no header": ("", lambda s, r: f"{seconds(s)},{seconds(r)}"),
    "received first": ("rx_ms,tx_ms", lambda s, r: f"{r},{s}"),
    "two units": ("send time (s),recv_time_us", lambda s, r: f"{seconds(s)},{r and 1000 * r}"),
    "epoch": (
        "time,received_at",
        lambda s, r: f"{seconds(s, 1797847163)},{seconds(r, 1797847163)}",
    ),
    "dates": ("created,arrived", lambda s, r: f"{date(s)},{date(r)}"),
    "commas": ("sent;received", lambda s, r: f"{seconds(s)};{seconds(r)}".replace(".", ",")),
}


@pytest.mark.parametrize("lost", ["", "NaN"])
@pytest.mark.parametrize("form", TABLES)
def test_one_table(cli, form, lost):
    table(*TABLES[form], lost)
    result = cli.json("measure log.csv")
    assert result["average_age_seconds"] == pytest.approx(AGE)
    assert (result["lost"], result["warnings"]) == (10, [])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_log_in_which_most_are_lost(cli, delimiter):
    rows = (f"{100 * n}{delimiter}{100 * n + 20 if n % 10 == 0 else ''}" for n in NUMBERS)
    write("log.csv", f"sent_ms{delimiter}received_ms", rows)
    assert cli.json("measure log.csv")["average_age_seconds"] == pytest.approx(0.52)


def test_json_lines(cli):
    rows = (
        {"sent_ms": 100 * n, "received_ms": 100 * n + 20 if n in ARRIVED else None} for n in NUMBERS
    )
    write("log.jsonl", "", map(json.dumps, rows))
    assert cli.json("measure log.jsonl")["average_age_seconds"] == pytest.approx(AGE)


def test_the_report_gives_a_command_that_runs_and_a_picture(cli):
    table("sent_ms,received_ms,size", lambda s, r: f"{s},{r},500")
    shown = cli("measure log.csv --deadline 150ms --out pictures").out
    assert "The mean age was 95.0 ms" in shown
    assert "past the deadline 17.50%" in shown
    assert "Work on the source" in shown
    assert Path("pictures/ages.png").exists()
    command = shlex.split(cli.json("measure log.csv")["trace_command"])
    assert cli.json(" ".join(command[1:]))["path"]["delay_seconds"] == 0.02


def test_round_trips_bound_the_offset(cli):
    table("sent_ms,received_ms,acked_ms", lambda s, r: f"{s},{r and r + 300},{r and r + 20}")
    result = cli.json("measure log.csv")
    assert result["offset_bounds_seconds"] == pytest.approx([0.28, 0.32])
    assert "try --offset 300ms" in result["warnings"][0]
    table("sent_ms,received_ms,rtt_ms", lambda s, r: f"{s + 500},{r and r + 200},{r and 40}")
    result = cli.json("measure log.csv --offset -300ms")
    assert (result["average_age_seconds"], result["warnings"]) == (pytest.approx(AGE), [])


@pytest.mark.parametrize("wraps_at", [1000, 8])
def test_two_logs_are_joined_by_id(cli, wraps_at):
    write("tx.csv", "seq,time_ms", (f"{n % wraps_at},{100 * n}" for n in NUMBERS))
    rows = [f"{seconds(100 * n + late)},{n % wraps_at}.0" for n in ARRIVED for late in (25, 20)]
    write("rx.csv", "timestamp,id", reversed(rows))
    result = cli.json("measure tx.csv rx.csv")
    assert (result["average_age_seconds"], result["lost"]) == (pytest.approx(AGE), 10)
    assert len(result["warnings"]) == (wraps_at == 8)


def test_a_rosbag_has_an_age_for_each_topic(cli):
    Path("bag").mkdir()
    write_mcap(Path("bag/bag_2.mcap"), ARRIVED[:10])
    write_mcap(Path("bag/bag_10.mcap"), ARRIVED[10:])
    result = cli.json("measure bag")
    ages = {row["topic"]: row["average_age_seconds"] for row in result["topics"]}
    assert ages == pytest.approx({"/pose": AGE, "/camera": AGE + 0.03})
    assert result["average_age_seconds"] == pytest.approx(AGE + 0.015)
    assert "/camera" in cli("measure bag/bag_2.mcap").out
    assert cli.json("measure bag --where topic=/pose")["average_age_seconds"] == pytest.approx(AGE)


@pytest.mark.parametrize(
    ("payload", "ip_id", "snapshot"),
    [
        (lambda n: bytes([n]) * 200, lambda n: 7, 1500),
        (lambda n: bytes([n]) * 200, lambda n: n, 64),
        (lambda n: b"all the same", lambda n: n, 1500),
    ],
    ids=["new ids", "cut short", "equal payloads"],
)
def test_two_pcaps_are_matched_through_a_nat(cli, payload, ip_id, snapshot):
    write_pcap("tx.pcap", [(100_000 * n, n, payload(n)) for n in NUMBERS], source=1)
    arrivals = [(100_000 * n + 20_000, ip_id(n), payload(n)) for n in ARRIVED]
    write_pcap("rx.pcap", [(0, 99, b"other" * 20), *arrivals], source=77, snapshot=snapshot)
    result = cli.json("measure tx.pcap rx.pcap --where source=192.0.2.1")
    assert (result["average_age_seconds"], result["lost"]) == (pytest.approx(AGE), 10)
    assert result["warnings"] == []


def test_merged_packets_count_once_all_have_come(cli):
    rows = [f"{100 * n},{100 * n + 5}" for n in NUMBERS]
    rows += [f"{100 * n + 1},{100 * n + 20 if n in ARRIVED else ''}" for n in NUMBERS]
    write("log.csv", "sent_ms,received_ms", rows)
    assert cli.json("measure log.csv --merge 2ms")["average_age_seconds"] == pytest.approx(AGE)


def test_a_receivers_log_of_version_1_opens_and_a_newer_one_is_refused(cli):
    result = cli.json(f"measure {FIXTURES / 'log-v1.csv'}")
    assert result["parts_seconds"] == pytest.approx(
        {"seldom": 0.05, "least_delay": 0.02, "rest": 0.075}
    )
    assert (result["updates"], result["lost"]) == (5, 2)
    Path("new.csv").write_text((FIXTURES / "log-v1.csv").read_text().replace("log 1", "log 2"))
    assert "upgrade" in cli.error("measure new.csv")


@pytest.mark.parametrize(
    ("header", "form", "said"),
    [
        ("a,b,c", lambda s, r: f"{s},{r},1", "--sent-column and --received-column"),
        ("sent_ms,received_ms", lambda s, r: f"{s},{r or 0}", "leave those cells empty"),
        ("sent_ms,received_ms", lambda s, r: f"{s},{r or 'late'}", "line 5"),
        ("sent_ms,received_ms", lambda s, r: f"{s},{s}", "same sent and received"),
        ("sent_ms,received_ms", lambda s, r: f"{s},", "nothing was received"),
        ("received_ms,sent_ms", lambda s, r: f"{s},{s + 500}", "swapped"),
        ("sent,received", lambda s, r: f"{date(s)},{seconds(r)}", "same form"),
    ],
)
def test_a_bad_log_names_the_remedy(cli, header, form, said):
    table(header, form)
    assert said in cli.error("measure log.csv")
