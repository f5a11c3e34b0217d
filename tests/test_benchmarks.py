from benchmarks import table
from benchmarks.__main__ import ACCURACY, SPEED, function, names

METHODS = {"a.speed": "How a\n    is timed.", "b.speed": "How b is timed."}
BLANK = f"before\n{table.BEGIN}\n{table.END}\nafter\n"


def test_a_run_replaces_its_own_rows_and_keeps_the_others_of_the_same_machine():
    both = {"a.speed": [table.within("x", 3, "s", 2)], "b.speed": [table.against("y", "1 s", "9 s", 9, 5)]}
    first = table.rewritten(BLANK, both, METHODS, "On one.")
    assert "| x | 3 s |  |  |\n| `b.speed` | y | 1 s | 9 s | 9× |\n" in first
    assert [rows[0].target for rows in both.values()] == ["2 s, MISSED", "5×, met"]
    assert "- `a.speed`: How a is timed." in first
    again = {"a.speed": [table.within("x", 1, "s", 2)]}
    assert table.rewritten(first, again, METHODS, "On one.") == table.rewritten(BLANK, both | again, METHODS, "On one.")
    assert "b.speed" not in table.rewritten(first, again, METHODS, "On another.")
    assert first.startswith("before\n")
    assert first.endswith("\nafter\n")


def test_the_page_has_every_benchmark_of_speed_with_its_present_method():
    page = table.PAGE.read_text(encoding="utf-8")
    for name in names(SPEED):
        assert f"- `{name}`: {' '.join(function(name).__doc__.split())}\n" in page
    assert all(callable(function(name)) for name in names(ACCURACY))
