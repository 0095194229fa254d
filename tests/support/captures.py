"""One small synthetic capture, which the tests write in many forms."""

# Each time lies exactly on a slot edge, where floating point goes wrong.
MILLISECONDS, SIZES = [0, 35, 145, 285, 1145, 2015], [1250, 300, 1251, 2500, 625, 40]
EXPECTED = ([0, 7, 29, 57, 229, 403], [4, 1, 5, 8, 2, 1])


def lines(form, header=""):
    rows = (
        form.format(
            s=ms // 1000, f=f"{ms % 1000:03}", ms=ms, gap=ms - before, size=size, bits=8 * size, n=n
        )
        for n, (ms, before, size) in enumerate(
            zip(MILLISECONDS, [0, *MILLISECONDS], SIZES, strict=False)
        )
    )
    return header + "\n".join(rows) + "\n"


CLEAN = lines("{s}.{f},{size}", "time,size\n")
