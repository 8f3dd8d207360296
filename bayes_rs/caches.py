"""Where compiled code is kept, also when the install or the home folder cannot be written."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def is_writable(folder: Path, longest: int = 0) -> bool:
    """Whether the folder exists or can be made, and takes a file with so long a name."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix="_" * max(longest - 8, 1)):
            return True
    except OSError:
        return False


def give_pytensor_a_folder() -> None:
    """PyTensor cannot be imported without one. Where it has none, it gets one for this process."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    if "pytensor" in sys.modules or "compiledir" in flags or (home / ".pytensorrc").is_file():
        return
    usual = home / ".pytensor"
    if sys.platform == "win32" or os.access(usual if usual.exists() else home, os.W_OK):
        return
    folder = tempfile.mkdtemp(prefix="bayes_rs-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))
