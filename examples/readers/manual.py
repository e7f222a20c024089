"""English text that every Python has: the pages of the language reference behind help()."""

import re
from pydoc_data.topics import topics


def sentences() -> list[str]:
    """Each once, without the headings and the indented code."""
    paragraphs = [each for page in topics.values() for each in page.split("\n\n") if not re.search(r"^ |[*=]{4}", each)]
    found = [each for paragraph in paragraphs for each in re.split(r"(?<=\.) (?=[A-Z])", " ".join(paragraph.split()))]
    return list(dict.fromkeys(each for each in found if re.fullmatch(r"[A-Z].{30,}\.", each)))
