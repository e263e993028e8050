"""Tell of the live page, and open it in the user's browser."""

import os
import subprocess
import sys
from typing import Any

from streamkf.cli.console import say

# Out of the terminal's reach, so that Ctrl-C is ours alone to handle.
APART: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}


def announce(address: str, *, open_browser: bool) -> bool:
    """Tell the user where the page is. Return whether a browser was asked to open it."""
    say(f"The live page is at {address}")
    if not (open_browser and _has_browser()):
        return False
    # `webbrowser.open` may block, and lets the browser write to our terminal.
    nowhere: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    subprocess.Popen([sys.executable, "-P", "-m", "webbrowser", "-t", address], **nowhere, **APART)
    return True


def _has_browser() -> bool:
    """Return whether there is a desktop to show a page on, or a browser that the user named."""
    if any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")):
        return True
    return sys.platform in ("darwin", "win32") and "SSH_CONNECTION" not in os.environ
