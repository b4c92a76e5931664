"""Cochrane's exports: the data rows of RevMan Web, and the data and analyses of RevMan 5.

Both hold a whole review, with columns for every type of data. Those that an analysis does not use
may hold zeros, nothing, or numbers left over from an earlier version. So what is filled in does not
say what was analysed; each study's own estimate and limits do.
"""

from jaxlik.tables.cochrane.analyses import one_analysis
from jaxlik.tables.cochrane.exports import find_export

__all__ = ["find_export", "one_analysis"]
