"""`python -m tidelog` is the `tidelog` command."""

import os
import sys

from ._binary import find_binary
from ._errors import StartFailed

if __name__ == "__main__":
    try:
        binary = find_binary()
    except StartFailed as error:
        sys.exit(f"error: {error}")
    os.execv(binary, [binary, *sys.argv[1:]])
