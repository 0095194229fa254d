"""Runs an exported header."""

import shutil
import subprocess

import pytest

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
C_PROGRAM = """
#include <stdio.h>
#include "rule.h"
int main(void) {
    unsigned long a, b, c, d;
    while (scanf("%lu %lu %lu %lu", &a, &b, &c, &d) == 4)
        printf("%d\\n", aoi_should_switch(a, b, c, d));
    return 0;
}
"""


def answers_in_c(header, states, draw="", call="aoi_should_switch(a, b, c, d"):
    folder, program = header.parent, C_PROGRAM.replace("rule.h", header.name)
    (folder / "main.c").write_text(program.replace("aoi_should_switch(a, b, c, d", call + draw))
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    lines = "\n".join(" ".join(map(str, state)) for state in states)
    answers = subprocess.run(
        [folder / "main"], input=lines, text=True, capture_output=True, check=True
    )
    return list(map(int, answers.stdout.split()))


USAGE_PROGRAM = """
#include <stdio.h>
#include "rule.h"
static void send_update(double made) { (void)made; }
USAGE
int main(void) {
    double now, takes;
    if (scanf("%lf", &received_born) != 1) return 1;
    while (scanf("%lf %lf", &now, &takes) == 2) {
        while (busy && ends <= now) printf("%.9f %.9f\\n", ends, born), on_update_sent(ends, 1);
        on_new_update(now, takes);
    }
    return 0;
}
"""


def deliveries_by_its_comment(header, first_age, times, lengths):
    """Compile the loop that the header's comment shows. Returns (time, birth) of each delivery."""
    shown = [line[2:] for line in header.read_text().splitlines() if line.startswith(" *   ")]
    folder, program = header.parent, USAGE_PROGRAM.replace("rule.h", header.name)
    (folder / "main.c").write_text(program.replace("USAGE", "\n".join(shown)))
    subprocess.run(["cc", "-std=c99", "main.c", "-o", "main"], cwd=folder, check=True)
    lines = "\n".join([str(-first_age), *map("{} {}".format, times, lengths)])
    done = subprocess.run(
        [folder / "main"], input=lines, text=True, capture_output=True, check=True
    )
    return [tuple(map(float, line.split())) for line in done.stdout.splitlines()]
