"""What commands share: where they attach, their options, and how they print."""

from jaxlik.toolkit.commands.data import (
    ColumnsOption,
    DataArgument,
    DecimalOption,
    EncodingOption,
    OptionalDataArgument,
    SheetOption,
    read_data,
)
from jaxlik.toolkit.commands.output import (
    AlternativeOption,
    Commands,
    JsonOption,
    LevelOption,
    PlotOption,
    show,
)
from jaxlik.toolkit.commands.study_options import (
    OutOption,
    ProgressOption,
    RepsOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    list_option,
    parse_choices,
    parse_floats,
    parse_integers,
)

__all__ = [
    "AlternativeOption",
    "ColumnsOption",
    "Commands",
    "DataArgument",
    "DecimalOption",
    "EncodingOption",
    "JsonOption",
    "LevelOption",
    "OptionalDataArgument",
    "OutOption",
    "PlotOption",
    "ProgressOption",
    "RepsOption",
    "SchedulerOption",
    "SeedOption",
    "SheetOption",
    "WorkersOption",
    "list_option",
    "parse_choices",
    "parse_floats",
    "parse_integers",
    "read_data",
    "show",
]
