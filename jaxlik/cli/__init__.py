"""Arguments in, text or JSON out.

A `jaxlik.plugins` entry point names a function that takes `Commands` and adds its own.
"""

from jaxlik.toolkit.commands.output import Commands, show

__all__ = ["Commands", "show"]
