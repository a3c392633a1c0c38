"""The command line's root."""

import click

from .demo import demo
from .group import group
from .mesh import mesh


@click.group(commands=[demo, group, mesh], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="walkinghead")
def walkinghead() -> None:
    """Programs that talk to each other through crashes and partitions."""
