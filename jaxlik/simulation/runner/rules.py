"""The rules by which coverage studies have counted, and the folder that each rule's counts are in.

A folder holds the counts of one rule. If its study goes on under a later rule, that is a whole new
study in a folder within it, which the earlier releases never look at.
"""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlik.errors import InputError
from jaxlik.simulation.runner.chunks import Plan
from jaxlik.simulation.runner.folder import Folder

# Raise it with any change to what a method, or a failure, means. docs/running-studies.md lists all.
PRESENT_RULE = 2

_FIRST_RULE = 1  # which no folder records
_WITHIN = "rule-{}"


def rule_of(settings: Mapping[str, Any]) -> int | None:
    """None for any study but one of coverage."""
    return settings.get("rule", _FIRST_RULE) if settings.get("study") == "coverage" else None


def under_rule(plan: Plan, rule: int) -> Plan:
    settings = {name: value for name, value in plan.settings.items() if name != "rule"}
    return dataclasses.replace(plan, settings=settings | ({"rule": rule} if rule > 1 else {}))


def place_of(rule: int, first: Path) -> Path:
    """Where the study that began in the folder `first` goes on under `rule`."""
    return first / _WITHIN.format(rule)


def folders_by_rule(path: str | os.PathLike[str]) -> dict[int | None, Folder]:
    """The study's folder, and those within it, from the earliest rule to the latest."""
    first = Folder(path)
    if (rule := rule_of(first.plan.settings)) is None:
        return {None: first}
    found = {rule: first}
    for inner in first.path.glob(_WITHIN.format("*")):
        later = (plan := Folder.plan_in(inner)) and rule_of(plan.settings)
        if later and inner == place_of(later, first.path):
            found[later] = Folder(inner)
    return {rule: found[rule] for rule in sorted(found)}


def folder_for(path: str | os.PathLike[str], plan: Plan) -> tuple[Folder, list[int]]:
    """The folder of `plan` with the latest rule, and the earlier rules whose counts are kept."""
    if "rule" not in plan.settings or not rule_of(plan.settings) or not Folder.plan_in(path):
        return Folder.for_plan(path, plan), []
    *earlier, (rule, latest) = folders_by_rule(path).items()
    if rule and rule > PRESENT_RULE:
        raise InputError(
            f"{latest.path} was counted under rule {rule}, and this release knows the rules up to "
            f"{PRESENT_RULE}; upgrade jaxlik"
        )
    as_stored = under_rule(plan, rule) if rule else plan
    return Folder.for_plan(latest.path, as_stored), [each for each, _ in earlier if each]
