"""`wiremill proofread` as a process, and its page under a mouse and a keyboard."""

import re
import subprocess
from contextlib import contextmanager

from tests.helpers import WIREMILL


@contextmanager
def serving(output, *flags):
    """The process, and the link that it prints."""
    command = [*WIREMILL, "proofread", output, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server, re.fullmatch(r"Proofreading: (\S+)\n", server.stdout.readline())[1]
        finally:
            server.kill()


class Panel:
    def __init__(self, page, link, size=(900, 560)):
        self.page, self.faults = page, []
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.set_viewport_size({"width": size[0], "height": size[1]})
        page.goto(link)
        page.wait_for_selector("#tools button")
        self.frame = page.frames[1]
        self.idle()

    def idle(self):
        self.page.wait_for_selector("body:not([data-busy])")

    def drawn(self):
        """Until Neuroglancer has loaded and drawn what it was told to."""
        self.idle()
        self.frame.wait_for_function("viewer.display.draw() || viewer.isReady()", polling=100)

    def panels(self):
        """The section's rectangle, and that of the meshes."""
        return [own.bounding_box() for own in self.frame.locator(".neuroglancer-panel").all()]

    def click(self, point, shift=False):
        """On an x, y, z voxel, after moving the section so that it is in the middle."""
        self.frame.evaluate(
            "p => { viewer.position.value = Float32Array.from(p, v => v + .5) }", point
        )
        self.drawn()
        box = self.panels()[0]
        self.click_at(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, shift)

    def click_at(self, x, y, shift=False):
        self.page.mouse.move(x - 1, y)
        if shift:
            self.page.keyboard.down("Shift")
        self.page.mouse.click(x, y)
        self.page.keyboard.up("Shift")
        self.idle()

    def press(self, key):
        """Returns the message that follows."""
        self.page.keyboard.press(key)
        self.idle()
        return self.text("#message")

    def choose(self, selector):
        self.page.click(selector)
        self.idle()

    def text(self, selector):
        return self.page.text_content(selector)
