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
