"""Noticing the volumes and the scenes that the user loads."""

from BrainPrepLib.scene.mrml.nodes import CARRIED
from BrainPrepLib.scene.mrml.outputs import scans_in
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices


class LoadWatcher:
    """The scene's events are only noted. `follow` acts on them, once the scene is whole again."""

    def __init__(self, screen: Screen) -> None:
        self._screen = screen
        self._known: set[object] = set()
        self._nodes_came = self._scene_came = True

    def note_node(self) -> None:
        self._nodes_came = True

    def note_scene(self) -> None:
        self._scene_came = True

    def follow(self, *, choosing: bool) -> None:
        """A volume that the user loads while the module is open is the one that they mean, even during a review."""
        screen = self._screen
        if self._scene_came:
            self._scene_came = False
            choosing = not screen.take_scene() and choosing
        if not self._nodes_came:
            return
        scans = screen.users_scans()
        new = [node for node in scans if node not in self._known and not node.GetAttribute(CARRIED)]
        self._known = set(scans)
        # Slicer adds a volume's node before it has read the voxels.
        self._nodes_came = any(not node.GetImageData() for node in scans_in(screen.scene, empty_too=True))
        if new and choosing and screen.node not in new:
            screen.take(new[-1])

    def choose_shown(self, *, reviewing: bool) -> None:
        """On entering the module: the scan that the views show; or, if none is open yet, the latest."""
        screen, scans = self._screen, self._screen.users_scans()
        shown = [slices.layers_of(view)[0] for view in screen.views.in_sight()[:3]]
        if reviewing or not scans:
            return
        if shown and shown[0] in scans and shown[0] is not screen.node and all(node is shown[0] for node in shown):
            screen.take(shown[0])
        elif screen.node is None:
            screen.take(scans[-1])
