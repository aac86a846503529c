"""The panel's keys and mouse gestures, described once for its shortcuts and for its help."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.sync.gestures import ADD_LESION, BRUSH, ERASER, PROTECT, PULL
from BrainPrepLib.scene.views.view_table import SERIES
from BrainPrepLib.study.review.database import ACCEPT, NEEDS_EDITING, REASONS, REJECT

if TYPE_CHECKING:
    from BrainPrepLib.panel.panel import Panel


@dataclass(frozen=True)
class Keys:
    """A row of the help: one or more keys, and what they do."""

    actions: dict[str, Callable[[], object]]
    text: str


def keys_of(panel: "Panel") -> dict[str, list[Keys]]:
    """By the help's headings. Segment Editor's own keys work only while these do not."""
    reviewer, rater, screen, tools = panel.reviewer, panel.rater, panel.screen, panel.gestures
    changes = panel.change_views
    reasons = {str(number): partial(rater.toggle_reason, number - 1) for number in range(1, len(REASONS) + 1)}
    return {
        _("Rate"): [
            Keys({"A": partial(panel.workspace.rate, ACCEPT)}, _("Accept, and go to the next case")),
            Keys({"X": partial(panel.workspace.rate, REJECT)}, _("Reject, and go to the next case")),
            Keys(
                {"E": partial(panel.workspace.rate, NEEDS_EDITING)},
                _("Mark as needing an edit, and go to the next case"),
            ),
            Keys(dict(reasons), _("Tick a reason, before you press X or E")),
            Keys({"Shift+X": rater.reject_series}, _("Reject only the open series of a visit")),
            Keys({"N": partial(reviewer.step, 1), "P": partial(reviewer.step, -1)}, _("Next case, previous case")),
            Keys(dict.fromkeys(("U", "Ctrl+Z"), panel.workspace.undo), _("Undo")),
        ],
        _("Look"): [
            Keys({"T": screen.flicker}, _("Show the original scan, or a lesion's earlier visit, and go back")),
            Keys({"O": panel.result.toggle_overlay}, _("Hide or show the outline and other overlays")),
            Keys({"S": reviewer.step_series}, _("Open the visit's next series")),
            Keys({"V": partial(screen.show_view, SERIES)}, _("Show all series of the visit")),
            Keys({"C": panel.result.cycle_views}, _("Go to the next kind of view")),
            Keys({"L": panel.result.toggle_light_box}, _("Show or hide the light-box")),
            Keys({"M": partial(panel.light_box.turn_page, 1)}, _("Show the light-box's other slices")),
            Keys({"D": screen.go_to_doubt}, _("Go to where the mask is most likely to be wrong")),
            Keys({"R": screen.fit_head}, _("Fit the whole head into the views again")),
            Keys({"W": screen.reset_window}, _("Go back to the default grey window")),
        ],
        _("Tune the bias correction"): [
            Keys({",": partial(panel.live.step, -1), ".": partial(panel.live.step, 1)}, _("Stronger, weaker")),
            Keys({"0": panel.live.restore_default}, _("Go back to the default")),
        ],
        _("Fix"): [
            Keys({"G": partial(tools.choose, PULL)}, _("Pull the outline to where you click")),
            Keys({"H": partial(tools.choose, BRUSH), "J": partial(tools.choose, ERASER)}, _("Brush, eraser")),
            Keys({"K": partial(tools.choose, PROTECT)}, _("Mark a lesion")),
            Keys({"[": partial(tools.resize, -1), "]": partial(tools.resize, 1)}, _("Smaller, larger brush")),
            Keys({"Escape": partial(tools.choose, "")}, _("Put the tool down")),
        ],
        _("Changes since an earlier visit"): [
            Keys(
                {"F": partial(changes.step, 1), "Shift+F": partial(changes.step, -1)}, _("Next lesion, previous lesion")
            ),
            Keys({"Y": changes.confirm, "Q": changes.dismiss}, _("Confirm it, dismiss it")),
            Keys({"I": partial(tools.choose, ADD_LESION)}, _("Add a missed lesion with a click")),
            Keys({"B": panel.result.toggle_baseline}, _("Compare with the baseline, or with the visit before")),
        ],
        _("Help"): [Keys({"F1": panel.help.toggle}, _("Show or hide this list"))],
    }
