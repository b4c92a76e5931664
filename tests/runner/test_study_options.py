from typing import Annotated

import pytest
import typer

from jaxlik import InputError
from jaxlik.toolkit.commands import study_options as options


def parse(line):
    app = typer.Typer(add_completion=False)

    @app.command()
    def command(
        studies: Annotated[list[str] | None, options.list_option("Studies.")] = None,
        tau: Annotated[list[str] | None, options.list_option("Heterogeneity.")] = None,
        methods: Annotated[list[str] | None, options.list_option("Methods.", "--method")] = None,
        reps: options.RepsOption = 10,
        seed: options.SeedOption = 1,
        out: options.OutOption = None,
        scheduler: options.SchedulerOption = None,
        workers: options.WorkersOption = None,
        progress: options.ProgressOption = None,
    ):
        return (
            options.parse_integers("--studies", studies, default=[10]),
            options.parse_floats("--tau", tau, default=[1.2]),
            options.parse_choices("--method", methods, ["r", "wald"], default=["r"]),
            (reps, seed, out and out.name, scheduler, workers, progress),
        )

    return typer.main.get_command(app).main(line.split(), standalone_mode=False)


def test_defaults():
    assert parse("") == ([10], [1.2], ["r"], (10, 1, None, None, None, None))


def test_lists_come_by_commas_or_repeats():
    line = "--studies 20,5 --studies 10,5 --tau -0.5,2 --tau 2.0 --method wald,r"
    assert parse(line)[:3] == ([20, 5, 10], [-0.5, 2.0], ["wald", "r"])


def test_shared_options():
    line = "--reps 5 --seed 2 --out here --scheduler there --workers 3 --no-progress"
    assert parse(line)[3] == (5, 2, "here", "there", 3, False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--studies 5,7.5", "--studies takes whole numbers; got '7.5'"),
        ("--studies 5,,10", "--studies has an empty item in '5,,10'"),
        ("--tau nan", "--tau takes finite numbers; got 'nan'"),
        ("--tau 1;2", "--tau takes finite numbers; got '1;2'"),
        ("--method r,z", "--method must be one of r, wald; got 'z'"),
    ],
)
def test_bad_items_are_named(line, message):
    with pytest.raises(InputError, match=message):
        parse(line)
