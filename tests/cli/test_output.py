"""What every command's output has in common."""

import pytest

from callout_agents.cli.output import print_answer

LONG = "The first sentence. " + "Then many more words follow it. " * 8


@pytest.mark.parametrize("count", [0, 1, 3, 5, 40])
def test_warnings_fit_under_an_answer_and_details_prints_them_whole(capsys, one_screen, count):
    print_answer("line\n" * 18, [LONG] * count, details=False, used=0)
    out, err = capsys.readouterr()
    one_screen(out, err)
    assert err.count("The first sentence.") == min(count, 11)
    assert ("--details" in err) == (count > 4)

    print_answer("line\n" * 18, [LONG] * count, details=True)
    assert " ".join(capsys.readouterr().err.split()).count(LONG.strip()) == count
