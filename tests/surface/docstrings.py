"""Reads the form that public docstrings share.

An argument, a setting or an attribute is explained by a paragraph that starts with its name:

    `prefetch`: The most unsettled messages that the consumer holds.

    `queue`, `payload_type`: As for `Client.open_producer`.

Each is a whole paragraph, because `tools.generate_apis` refills the paragraphs that it copies.
"""

import re

from tools.generate_apis import paragraphs

DEFINITION = re.compile(r"(`\w+`(?:, `\w+`)*): (.*)")


def definitions(docstring):
    """Return the text that explains each name."""
    matches = filter(None, map(DEFINITION.fullmatch, paragraphs(docstring)))
    return {name: match[2] for match in matches for name in re.findall(r"\w+", match[1])}


def prose(docstring):
    """Return the paragraphs that are not definitions."""
    return [each for each in paragraphs(docstring) if not DEFINITION.fullmatch(each)]
