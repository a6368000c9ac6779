"""The variables and kinds of panel that both dashboards are made of."""

import json
from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FLEET, MARKET = "book-sidecar-fleet", "book-sidecar-market"

SIDECARS = 'job=~"$job", instance=~"$instance"'
STREAMS = SIDECARS + ', source=~"$source"'
BOOKS = STREAMS + ', market=~"$market"'

_DATASOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
_WIDTH = 24

Placed = tuple[Any, int]  # a panel's builder, and its width


def _query(expr: str, at: int = 0) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(_DATASOURCE).expr(expr).ref_id(ascii_uppercase[at])


def _panel(builder: Any, title: str, description: str, unit: str) -> Any:
    return builder.title(title).description(description).unit(unit).datasource(_DATASOURCE)


def tally(title: str, description: str, expr: str, color: str = "red", unit: str = "none") -> Placed:
    """A number that is green at zero. No data is grey, and never passes for healthy."""
    steps = [
        model.Threshold(color="text"),
        model.Threshold(value=0, color="green"),
        model.Threshold(value=0.5, color=color),
    ]
    panel = (
        _panel(stat.Panel(), title, description, unit)
        .with_target(_query(expr).instant())
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .color_mode(options.BigValueColorMode.BACKGROUND)
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .decimals(0)
        .no_value("no data")
    )
    return panel, 4


def graph(title: str, description: str, unit: str, *series: tuple[str, str], width: int = 8) -> Placed:
    panel = (
        _panel(timeseries.Panel(), title, description, unit)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(options.LegendDisplayMode.LIST)
            .placement(options.LegendPlacement.BOTTOM)
        )
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI).sort(options.SortOrder.DESCENDING))
        .fill_opacity(8)
    )
    for at, (expr, legend) in enumerate(series):
        panel.with_target(_query(expr, at).legend_format(legend).range())
    return panel, width


def listing(title: str, description: str, expr: str, value: str | None, unit: str = "none", width: int = 8) -> Placed:
    """A table of the series there are now, largest first. Its market column opens the Market dashboard."""
    url = (
        f"/d/{MARKET}?${{__url_time_range}}&${{datasource:queryparam}}&${{job:queryparam}}"
        "&var-instance=${__data.fields.instance}&var-market=${__value.raw:percentencode}"
    )
    columns = {"excludeByName": {"Time": True, "Value": value is None}, "renameByName": {"Value": value or ""}}
    panel = (
        _panel(table.Panel(), title, description, unit)
        .with_target(_query(f"sort_desc({expr})").instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=columns))
        .override_by_name(
            "market", [model.DynamicConfigValue(id_val="links", value=[{"title": "This market", "url": url}])]
        )
        .decimals(0)
        .no_value("none")
    )
    return panel, width


def _variable(name: str, query: str, *, many: bool = True) -> dashboard.QueryVariable:
    variable = (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(_DATASOURCE)
        .query(f"label_values({query}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    if not many:
        return variable
    everything = model.VariableOption(text="All", value="$__all")
    variable = variable.multi(True).include_all(True).current(everything)
    # All jobs means the sidecar's jobs, not every job that Prometheus has.
    return variable if name == "job" else variable.all_value(".*")


def build(uid: str, title: str, description: str, rows: Sequence[tuple[int, Sequence[Placed]]]) -> str:
    """`rows` are heights and the panels across each."""
    other, other_title = (MARKET, "Market") if uid == FLEET else (FLEET, "Fleet")
    link = dashboard.DashboardLink(other_title).type(model.DashboardLinkType.LINK).url(f"/d/{other}").icon("dashboard")
    board = (
        dashboard.Dashboard(title)
        .uid(uid)
        .description(description)
        .tags(["dydx", "book-sidecar"])
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(
            link.keep_time(True).url(
                f"/d/{other}?${{datasource:queryparam}}&${{job:queryparam}}&${{instance:queryparam}}"
            )
        )
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(_variable("job", "dydx_sidecar_build_info"))
        .with_variable(_variable("instance", 'dydx_sidecar_build_info{job=~"$job"}'))
        .with_variable(_variable("source", f"dydx_stream_up{{{SIDECARS}}}"))
        .with_variable(_variable("market", f"dydx_book_synced{{{STREAMS}}}", many=uid == FLEET))
    )
    number = y = 0
    for height, panels in rows:
        x = 0
        for panel, width in panels:
            number += 1
            board.with_panel(panel.id(number).grid_pos(model.GridPos(h=height, w=width, x=x, y=y)))
            x += width
        if x != _WIDTH:
            raise ValueError(f"a row of {title} is {x} wide, not {_WIDTH}")
        y += height
    return json.dumps(json.loads(JSONEncoder().encode(board.build())), indent=2, sort_keys=True) + "\n"
