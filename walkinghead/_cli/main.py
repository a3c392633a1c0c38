"""The command line's root."""

import click

from .broker import broker
from .demo import demo
from .group import group
from .mesh import mesh
from .queue import queue
from .ring import ring
from .topic import topic


@click.group(
    commands=[broker, demo, group, mesh, queue, ring, topic],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="walkinghead")
def walkinghead() -> None:
    """Programs that talk to each other through crashes and partitions."""
