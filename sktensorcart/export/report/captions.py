"""The page's fixed words, which differ for bands, streams, labels and routes."""

import numpy as np

from sktensorcart.export.report.contents import Contents

_MISFIT = (
    "<p><b>Misfit</b> is the RMS difference between a sensor's readings and the model. Noise gives "
    "every sensor some, and fading gives more to those near a source. Much more points to "
    "overload, a drifting gain or clock, or a signal that only this sensor hears.</p>"
)


def captions(contents: Contents) -> dict[str, str]:
    """Return the words by their names in page.html."""
    named, sensor = bool(contents.bins.names), "place" if contents.is_route else "sensor"
    return {
        "sensor": sensor,
        "receiver": "along the route" if contents.is_route else "of any sensor",
        "band": "labels" if named else "a band",
        "Band": "Labels" if named else "Band",
        "Spectra": "Levels" if named else "Spectra",
        "searched": "name or MHz" if contents.bins.kind == "frequency" else "name",
        "level": _level(contents, sensor),
        "misfit": _MISFIT if np.isfinite(contents.misfit).any() else "",
    }


def _level(contents: Contents, sensor: str) -> str:
    """Say what `received_db` is."""
    if contents.tracks:
        return "that at the loudest sensor when last heard"
    if contents.is_averaged:
        return "the mean at the loudest sensor"
    return f"the peak in one bin at the loudest {sensor}"
