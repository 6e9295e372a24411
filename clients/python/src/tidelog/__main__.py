"""`python -m tidelog` is the `tidelog` command."""

import os
import sys

from ._binary import find_binary
from ._errors import StartError

if __name__ == "__main__":
    try:
        binary = find_binary()
    except StartError as error:
        sys.exit(f"error: {error}")
    os.execv(binary, [binary, *sys.argv[1:]])
