"""What a reader must know about a result, as values that code can act on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxlik.errors import JaxlikWarning, warn


@dataclass(frozen=True)
class Note:
    """One remark on a result. Code should go by `code` and `methods`, since `text` may change.

    Args:
        code: What happened, as a short name. A flag's note has the flag's name.
        methods: The methods that it concerns, or none if it concerns the whole result.
        text: The remark in words.
        template: The text with "{name}" for the interest, if it names the interest.

    Example:
        >>> Note("sparse", ("wald",), "wald: few events.").concerns("r")
        False
    """

    code: str
    methods: tuple[str, ...]
    text: str
    template: str = field(default="", repr=False, compare=False)

    def concerns(self, method: str) -> bool:
        """Whether the note is about `method`, or about the whole result."""
        return not self.methods or method in self.methods

    def about(self, name: str) -> "Note":
        """The same note, with the interest called `name`."""
        template = self.template or "{name}, " + self.text
        return replace(self, text=template.replace("{name}", name), template=template)

    def to_dict(self) -> dict[str, Any]:
        """The note as plain values."""
        return {"code": self.code, "methods": list(self.methods), "text": self.text}


def worded(code: str, methods: Iterable[str], template: str, name: str) -> Note:
    """The note whose `template` has "{name}" wherever it names the interest."""
    text = template.replace("{name}", name)
    return Note(code, tuple(methods), text, template if "{name}" in template else "")


class NoteWarning(JaxlikWarning):
    """A warning that a result also holds, and shows when it is printed."""


def issue(notes: Iterable[Note]) -> None:
    """Raise each of the `notes` as a `JaxlikWarning`.

    Args:
        notes: The notes of a result, which a command shows with it and does not repeat.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     issue([Note("sparse", (), "Few events.")])
        >>> str(caught[0].message)
        'Few events.'
    """
    for note in notes:
        warn(note.text, NoteWarning)


class Noted:
    """For a result that has `notes`."""

    notes: Sequence[Note]

    @property
    def warnings(self) -> list[str]:
        """The texts of the `notes`."""
        return [note.text for note in self.notes]

    def _remarks(self) -> dict[str, Any]:
        return {"warnings": self.warnings, "notes": [note.to_dict() for note in self.notes]}
