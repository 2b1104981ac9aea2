"""Name the fixed end of a route's links, which for a tracker is the gateway that heard it."""

import re

from sktensorcart.io.tables import headings, labels
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.roles import refuse_rivals

_GATEWAY = re.compile("(gateway|gw|gtw|hotspot)s?(ids)?(id|name|eui|addr|address|mac)?").fullmatch


def find_fixed_end(
    table: Table, free: list[Column], rows: labels.RowFacts, label: str | None
) -> Column | None:
    """Return the column of gateways if there are several, and else that of transmitters."""
    gateways = [column for column in free if _names_gateway(column) and any(column.texts)]
    several = [column for column in gateways if labels.varies(column, rows.sensors)]
    if not several:
        found = labels.find_label(table, free, rows, label)
        # A lone gateway is one place, on whichever channel it heard.
        return found or (gateways[0] if gateways and rows.bins.any() else None)
    # Each of its names may be lacking for some gateways.
    chosen = max(several, key=lambda c: (label in c.texts, labels.named_rows(c, label).sum()))
    others = [c for c in free if c not in gateways and headings.remoteness(c.heading) != 1]
    device = labels.find_label(table, others, rows._replace(sensors=chosen.kinds()), None)
    if device is None:
        return chosen
    if device.word == "label" or not labels.varies(chosen, device.kinds()):
        return device
    if labels.varies(device, chosen.kinds()):  # Either end may be the one that moves.
        refuse_rivals(table, "label", [chosen, device])
    return chosen


def _names_gateway(column: Column) -> bool:
    return bool(
        _GATEWAY(column.word) or _GATEWAY("".join(headings.path_parts(column.heading)[-2:]))
    )
