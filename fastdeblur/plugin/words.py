"""The library's messages, in the terms of the widget's controls."""

import html
import re
from collections.abc import Iterable

_CONTROLS = {
    r"find_flaws=False \(--no-find-flaws\)|--no-find-flaws": 'unticking "Find hot pixels"',
    r"refine=False( \(--no-refine\))?|--no-refine": '"PSF check: off"',
    r"refine=True( \(--refine\))?|--refine": '"PSF check: fit freely"',
    r"align_channels=True \(--align-channels\)": "the command's --align-channels",
    r"neighbours=4 \(--neighbours 4\)": 'setting "Neighbours" to 4',
    r"--channel \d+ restores it": 'to restore it, untick "All channels"',
    r"give --psf a file, beads:FILE, the optics \(.*?\) or a shape \((.*?)\)": (
        r'fill in "Optics", or set "PSF" to a layer, to beads, or to a model such as \1'
    ),
    r"give --psf stars:FILE, .*? or the seeing": 'set "PSF" to a layer, or to a model with the seeing',
    r"give --psf \w+:\S+( and --spacing)? with your own values": 'fill those in under "Optics"',
    r"--psf can say otherwise": '"Microscope" can say otherwise',
    r"--psf widefield insists": 'set "Microscope" to widefield to insist',
    r"(--psf|write) (\w+:\S+)": r'the "Model" \2',
    r"--psf": '"PSF"',
    r"--spacing": '"Voxel size"',
    r"--axes": '"Axes"',
    r"(with )?--clean-psf": "with its background taken off",
    r"(, or )?pass weight and prior to choose": r'\1move "Sharpness"',
    r"see the residuals in the report": 'show the "Residuals"',
    r"^psf\b": "the PSF",
}
_STYLES = {"note": ("", ""), "warning": ("#f0b030", "Warning: "), "error": ("#ff6b6b", "Error: ")}


def sentence(text: str) -> str:
    for flag, control in _CONTROLS.items():
        text = re.sub(flag, control, text)
    return f"{text[0].upper()}{text[1:].rstrip('.')}."


def shown(messages: Iterable[tuple[str, str]]) -> str:
    """Rich text, from each message's kind and text."""
    parts = []
    for kind, text in messages:
        colour, lead = _STYLES[kind]

        words = html.escape(sentence(text), quote=False)
        if lead:
            parts.append(f'<p style="color:{colour}"><b>{lead}</b>{words}</p>')
        else:
            parts.append(f"<p>{words}</p>")
    return "".join(parts)
