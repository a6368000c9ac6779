"""The variables and kinds of panel that both dashboards are made of."""

import json
from collections.abc import Sequence
from itertools import starmap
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
SIDECAR = "job, namespace, helm_release, instance"  # the labels that tell one sidecar from another

_DATASOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
_WIDTH = 24
_BASELINE, _GREY = "none", {"mode": "fixed", "fixedColor": "#808080"}

_STREAM = "{{instance}} {{via}}"  # a stream's name in a legend: "tokyo", or "tokyo indexer"
_HIDDEN = {"legend": True, "tooltip": True, "viz": False}

Placed = tuple[Any, int]  # a panel's builder, and its width


def _query(expr: str, at: int = 0) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(_DATASOURCE).expr(expr).ref_id(ascii_uppercase[at])


def _panel(builder: Any, title: str, description: str, unit: str) -> Any:
    return builder.title(title).description(description).unit(unit).datasource(_DATASOURCE)


def tally(
    title: str, description: str, expr: str, color: str = "red", unit: str = "none", width: int = 4, bad: float = 0.5
) -> Placed:
    """A number that is green below `bad`. No data is grey, and never passes for healthy."""
    steps = [
        model.Threshold(color="text"),
        model.Threshold(value=0, color="green"),
        model.Threshold(value=bad, color=color),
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
    return panel, width


def block_age(selector: str = STREAMS) -> str:
    """The age is not known for a node that has stopped answering queries for its height."""
    latest = f"dydx_stream_block_timestamp_seconds{{{selector}}}"
    unanswered = 'dydx_stream_untrusted_books{source="node", reason="unconfirmed"} > 0'
    return f"clamp_min(timestamp({latest}) - {latest} unless ignoring (reason) {unanswered}, 0)"


def indexer_levels(kind: str, selector: str) -> str:
    """Phantom or absent levels. They are faults of the Indexer's book, though their metrics have no source."""
    return f'label_replace(dydx_book_{kind}_levels{{{selector}}}, "source", "indexer", "", "")'


def freshness(width: int) -> list[Placed]:
    """A book of the past has no fault to count, so these two stand beside every summary."""
    lag = f"max(dydx_stream_lag_blocks{{{STREAMS}}})"
    return [
        tally("Lag, blocks", "The most that a stream is behind its own source.", lag, width=width, bad=21),
        tally(
            "Block age", "Of the source that is furthest behind.", f"max({block_age()})", unit="s", width=width, bad=60
        ),
    ]


def _for_every_stream(expr: str, *, unless_empty: bool) -> str:
    """Returns a query with one series for each stream, which is empty where `expr` has nothing for that stream.

    Grafana can colour series by a hash of their names, but two nodes may then get one colour. So it colours them in
    order, and because every panel has the same series in the same order, a stream keeps its colour throughout.
    With `unless_empty` there are no series while `expr` has none, so that the panel can say why.
    """
    by_stream = f"max by ({SIDECAR}, source)"
    padded = f"{by_stream} ({expr}) or NaN * {by_stream} (dydx_stream_up{{{STREAMS}}})"
    padded += f" and on () ({expr})" * unless_empty
    return f'label_replace({padded}, "via", "indexer", "source", "indexer")'


def of_sidecar(expr: str) -> str:
    """Gives a series that has no source to its sidecar's first stream, so that it is drawn in that stream's colour."""
    first = f'dydx_stream_up{{{STREAMS}, source="node"}} or on ({SIDECAR}) dydx_stream_up{{{STREAMS}}}'
    return f"0 * ({first}) + on ({SIDECAR}) group_left () max by ({SIDECAR}) ({expr})"


def graph(
    title: str,
    description: str,
    unit: str,
    *series: str | tuple[str, str],
    width: int = 8,
    least: float | None = None,
    empty: str | None = None,
) -> Placed:
    """Lines, each named for its stream unless it has a legend.

    With `least`, the axis goes from 0 to at least that. `empty` says what it means to have no series.
    """
    panel = (
        _panel(timeseries.Panel(), title, description, unit)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(options.LegendDisplayMode.LIST)
            .placement(options.LegendPlacement.BOTTOM)
        )
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI).sort(options.SortOrder.DESCENDING))
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .fill_opacity(0)
        .line_width(2)
    )
    if least is not None:
        panel.min(0).axis_soft_max(least)
    if empty:
        panel.no_value(empty)
    if unit == "locale":  # prices: as many decimals as they have
        panel.decimals(12)
    for at, each in enumerate(series):
        expr, legend = (_for_every_stream(each, unless_empty=bool(empty)), _STREAM) if isinstance(each, str) else each
        panel.with_target(_query(expr, at).legend_format(legend).range())
    is_empty = model.MatcherConfig(id_val="byValue", options={"reducer": "allIsNull", "op": "gte", "value": 0})
    return panel.with_override(is_empty, [_set("custom.hideFrom", _HIDDEN | {"viz": True})]), width


def sparse(title: str, description: str, expr: str, width: int = 8, unit: str = "none") -> Placed:
    """Whatever is above 0. A baseline, kept out of the legend, tells that from having no data at all."""
    baseline = f"0 * max(dydx_sidecar_build_info{{{SIDECARS}}})", _BASELINE
    panel, _ = graph(title, description, unit, f"{expr} > 0", baseline, least=2)
    panel.decimals(0).show_points(options.VisibilityMode.ALWAYS).point_size(4)
    unmarked = [_set("custom.hideFrom", _HIDDEN), _set("custom.showPoints", "never"), _set("color", _GREY)]
    unmarked.append(_set("custom.stacking", {"mode": "none"}))  # or the bars' series would be drawn at 0 beside it
    return panel.override_by_name(_BASELINE, unmarked), width


def events(title: str, description: str, metric: str, selector: str, width: int = 8) -> Placed:
    """Stacked bars of whole numbers. increase() would extrapolate one event to 1.33, and spread it over several."""
    counter = f"{metric}{{{selector}}}"
    panel, _ = sparse(title, description, f"sum by ({SIDECAR}, source) ({counter} - {counter} offset $__interval > 0)")
    panel.draw_style(options.GraphDrawStyle.BARS).fill_opacity(80).line_width(1).show_points(
        options.VisibilityMode.NEVER
    )
    return panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL).group("A")), width


def book_signals(books: str) -> tuple[Placed, Placed, Placed]:
    """Pops, traps and missing removals, which both dashboards show."""
    return (
        events(
            "Uncross pops",
            "Price levels that were dropped to uncross a book.",
            "dydx_book_uncross_pops_total",
            books,
            6,
        ),
        events(
            "Same-offset traps",
            "Crossings within one message, so that neither level is the older.",
            "dydx_book_same_offset_traps_total",
            books,
            6,
        ),
        events("Missing removals", "Orders and levels never removed.", "dydx_book_missing_removals_total", books, 6),
    )


def kinds(title: str, *counters: tuple[str, str, str], zeros: bool = False) -> Placed:
    """What the bars beside it were. A counter is a name for it, its series, and the label that has its kind."""

    def named(name: str, series: str, label: str) -> str:
        count = f"sum by (job, instance, source, {label}) (increase({series}[$__range]))"
        return f'label_join(label_replace({count}, "what", "{name}:", "", ""), "what", " ", "what", "{label}")'

    counts = f"round(sum by (job, instance, source, what) ({' or '.join(starmap(named, counters))}))"
    return listing(title, "In the chosen range.", counts if zeros else f"{counts} > 0", "count")


def steps(*colors: tuple[float | None, str]) -> dict[str, object]:
    return {"mode": "absolute", "steps": [{"value": value, "color": color} for value, color in colors]}


def columns(title: str, description: str, *each: tuple[str | None, str, dict[str, object]]) -> Placed:
    """A row for each sidecar. A column is a heading, a query and its options; with no heading, only its labels show."""
    values = {f"Value #{ascii_uppercase[at]}": heading for at, (heading, _, _) in enumerate(each)}
    layout = {
        "excludeByName": {"Time": True} | {value: True for value, heading in values.items() if not heading},
        "renameByName": {value: heading for value, heading in values.items() if heading}
        | {"chain_id": "chain", "helm_release": "release"},
        "indexByName": {name: at for at, name in enumerate(["instance", *values, "chain_id", "version", "job"])},
    }
    panel = _panel(table.Panel(), title, description, "none").min_width(80).no_value("-")
    for name, settings in (("merge", {}), ("organize", layout), ("sortBy", {"sort": [{"field": "instance"}]})):
        panel.with_transformation(model.DataTransformerConfig(id_val=name, options=settings))
    for at, (heading, expr, settings) in enumerate(each):
        panel.with_target(_query(expr, at).instant().format(PromQueryFormat.TABLE))
        if heading:
            panel.override_by_name(heading, [_set(name, value) for name, value in settings.items()])
    return panel, _WIDTH


def _set(name: str, value: object) -> model.DynamicConfigValue:
    return model.DynamicConfigValue(id_val=name, value=value)


def listing(title: str, description: str, expr: str, value: str | None, unit: str = "none", width: int = 12) -> Placed:
    """A table of the series there are now, largest first. Its market column opens the Market dashboard."""
    url = (
        f"/d/{MARKET}?${{__url_time_range}}&${{datasource:queryparam}}&${{job:queryparam}}"
        "&var-instance=${__data.fields.instance}&var-market=${__value.raw:percentencode}"
    )
    layout = {"excludeByName": {"Time": True, "Value": value is None}, "renameByName": {"Value": value or ""}}
    panel = (
        _panel(table.Panel(), title, description, unit)
        .with_target(_query(f"sort_desc({expr})").instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=layout))
        .override_by_name("market", [_set("links", [{"title": "This market", "url": url}])])
        .override_by_name("alertname", [_set("custom.minWidth", 220)])
        .override_by_name("problem", [_set("custom.minWidth", 220)])
        .override_by_name("what", [_set("custom.minWidth", 220)])
        .min_width(80)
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


def build(uid: str, title: str, description: str, rows: Sequence[str | tuple[int, Sequence[Placed]]]) -> str:
    """`rows` are headings, or heights and the panels across each."""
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
    for row in rows:
        if isinstance(row, str):
            number += 1
            board.with_row(dashboard.Row(row).id(number).grid_pos(model.GridPos(h=1, w=_WIDTH, x=0, y=y)))
            y += 1
            continue
        (height, panels), x = row, 0
        for panel, width in panels:
            number += 1
            board.with_panel(panel.id(number).grid_pos(model.GridPos(h=height, w=width, x=x, y=y)))
            x += width
        if x != _WIDTH:
            raise ValueError(f"a row of {title} is {x} wide, not {_WIDTH}")
        y += height
    return json.dumps(json.loads(JSONEncoder().encode(board.build())), indent=2, sort_keys=True) + "\n"
