"""What the rows' labels say about whether the rows can be pooled."""

from collections import Counter
from collections.abc import Sequence

from jaxlik import Note

__all__ = ["repeated_labels"]


def repeated_labels(
    labels: Sequence[str], remedy: str = "Choose one row a study with --where."
) -> list[Note]:
    """A note if rows share a label: they probably share a study, and are then not independent.

    Args:
        labels: The labels of the rows that were pooled.
        remedy: The sentence that tells the reader what to do.

    Example:
        >>> [note.code for note in repeated_labels(["Aronson", "Coetzee", "Aronson"])]
        ['repeated_labels']
        >>> repeated_labels(["Aronson", "Coetzee"])
        []
    """
    counts = Counter(labels)
    if len(counts) == len(labels):
        return []
    label, most = counts.most_common(1)[0]
    repeated = sum(count > 1 for count in counts.values())
    verb = "repeats" if repeated == 1 else "repeat"
    text = (
        f"Repeated labels: the {len(labels)} rows have {len(counts)} different labels, and "
        f"{repeated} of those {verb} ({label!r} on {most} rows). The rows were pooled as "
        f"independent studies. If some share a study, the intervals are too narrow. {remedy}"
    )
    return [Note("repeated_labels", (), text)]
