"""Takes what is private out of text and JSON, by the rules in rules.ini.

The gateway ships this same folder, through a link in its tree. So it imports only the standard
library and, relatively, itself, and it runs on the oldest Python that the emitter supports.
"""

from .scrubber import Removal, Scrubber
from .urls import base_url

__all__ = ["Removal", "Scrubber", "base_url"]
