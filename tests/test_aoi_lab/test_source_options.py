from pathlib import Path

import pytest

PAIR = "[[sources]]\np = 0.3\nsizes = [2, 5]\n\n[[sources]]\np = 0.4\nsizes = 3\nweight = 2\n"


def test_solve(cli):
    Path("pair.toml").write_text(PAIR)
    assert cli.json("solve --sources pair.toml")["average_cost"] == pytest.approx(
        20.856499979, 1e-8
    )
    assert "34.907147" in cli("solve --p 0.14 --sizes 5,8 --count 2").out
    assert "aoi-gym evaluate" in cli.error("solve --count 30")


def test_evaluate_is_exact_where_it_can_be(cli):
    Path("pair.toml").write_text(PAIR)
    Path("mine.py").write_text(
        "def oldest(seen):\n"
        "    offers = seen[..., 0] * (seen[..., 3] > 0) * [1, 2]\n"
        "    return (offers.argmax(axis=1) + 1) * ~seen[..., 1].any(axis=1)\n"
    )
    result = cli.json("evaluate --sources pair.toml --policy mine.py:oldest --tolerance 1e-6")
    scores = {entry["name"]: entry["score"] for entry in result["policies"]}
    assert scores["oldest"] == scores["max_age_first"] == 0 and 0.97 < scores["index"] < 1


def test_evaluate_simulates_many_sources_and_gives_no_score(cli):
    Path("many.toml").write_text("[camera]\np = 0.3\nsizes = [2, 5]\ncount = 12\n")
    result = cli.json("evaluate --sources many.toml")
    index, usual = result["policies"]
    assert result["lower_bound"] < index["interval"][0] < usual["interval"][0]
    assert (index["score"], result["optimal_cost"], len(index["source_ages"])) == (None, None, 12)


@pytest.mark.parametrize(
    ("content", "options", "why"),
    [
        (PAIR.replace("weight", "wieght"), "", "sources 2: unknown key 'wieght'"),
        (PAIR + "count = 1e9\n", "", "at most 4,096"),
        (PAIR + "buffer = true\n", "", "has buffer"),
        ("p = 0.3\n", "", "below [[sources]]"),
        ("", "", "has no source"),
        (PAIR, "--loss 0", "--loss does not go with --sources"),
        (PAIR, "--budget 0.4", "--budget does not go"),
    ],
)
def test_bad_sources_say_why(cli, content, options, why):
    Path("a.toml").write_text(content)
    assert why in cli.error(f"solve --sources a.toml {options}")
