"""Lay the measurements out as one HTML page that loads nothing and runs nothing."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from jlstream import __version__
from jlstream.arrays import Doubles
from jlstream.monitor import Ratios
from jlstream.report.answer import answer
from jlstream.report.measurements import ReportMeasurements
from jlstream.report.neighbours import CANDIDATES
from jlstream.report.text import shown

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.5rem }
img { width: 100% }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.5rem } dd { margin: 0 }
dt, footer { color: #586270 } footer { margin-top: 3rem; font-size: .85rem }
.table { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem auto; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; white-space: nowrap;
         border-bottom: 1px solid #dde1e6 }
#answer { padding: .1rem 1rem; border-left: 4px solid #0072b2; background: #eef6fb }
#answer h2 { margin-top: .8rem }
.note, .alarm { padding: .6rem 1rem; border-left: 4px solid #e69f00; background: #fdf6e6 }
.alarm { border-color: #c62828; background: #fdecec }
"""


def render(measured: ReportMeasurements) -> str:
    """Return the page. It holds no seed, and no fingerprint against which to try seeds."""
    from jlstream.report import figures  # Only drawing needs the `report` extra.

    sections = {
        "ratios": (figures.ratios, *_ratios(measured)),
        "recall": (figures.recall, *_recall(measured)),
        "planes": (figures.planes, *_planes(measured)),
    }
    if measured.errors is not None:
        sections["errors"] = (figures.errors, *_errors(measured))
    title = escape(f"jlstream report: {shown(measured.subject.name, 200)}")
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        _answer(measured),
        *_summary(measured),
    ]
    for name, (draw, heading, words, table) in sections.items():
        picture = b64encode(figures.svg(draw, measured)).decode()
        parts += [
            f'<section id="{name}"><h2>{heading}</h2><p>{escape(words)}</p>',
            f'<img alt="{heading}" src="data:image/svg+xml;base64,{picture}">{table}</section>',
        ]
    return "\n".join([*parts, f"<footer>jlstream {__version__}</footer></body></html>\n"])


def _answer(measured: ReportMeasurements) -> str:
    found = answer(measured)
    lines = "".join(
        f"<p>{escape(line)}</p>" for line in [*found.grounds, *measured.subject.defaults]
    )
    return f'<div id="answer"><h2>{escape(found.headline)}</h2>{lines}</div>'


def _summary(measured: ReportMeasurements) -> list[str]:
    subject, projection = measured.subject, measured.subject.projection
    count = len(subject.vectors)
    facts = {
        "Vectors": f"{subject.total:,}"
        + (f", of which {count:,} were drawn at random" if count < subject.total else ""),
        "Map": f"{projection.kind}, {projection.input_dim:,} → {projection.dim:,}",
        "Metric": subject.metric,
        **subject.facts,
    }
    terms = "".join(f"<dt>{name}</dt><dd>{escape(value)}</dd>" for name, value in facts.items())
    parts = [f"<dl>{terms}</dl>"]
    if alarm := measured.alarm:
        parts.append(f'<p class="alarm"><strong>Alarm.</strong> {escape(str(alarm))}</p>')
    notes = filter(None, [*subject.notes, measured.distortion.warning])
    return parts + [f'<p class="note">{escape(shown(note, 1000))}</p>' for note in notes]


def _ratios(measured: ReportMeasurements) -> tuple[str, str, str]:
    distortion = measured.distortion
    words = (
        "Each pair's squared distance after the map, divided by that before. "
        f"The {distortion.law} law, a {distortion.law_status} for this map, puts "
        f"{distortion.expected_outside:.2%} of pairs outside 1 ± {distortion.eps:g}. "
        "All pairs share one map, so on data with few real dimensions they stray from the law "
        "together. The end bars take what lies beyond them."
    )
    head = ["pairs", "count", f"outside 1 ± {distortion.eps:g}"]
    head += ["least", "1%", "median", "99%", "most"]
    rows = [["random", *_ratio_cells(distortion)], ["near", *_ratio_cells(distortion.near)]]
    return "Distances", words, _table(head, rows)


def _ratio_cells(ratios: Ratios) -> list[str]:
    if ratios.outside is None:
        return ["0", *["–"] * 6]
    levels = [f"{ratios.quantiles[level]:.3f}" for level in ("0", "0.01", "0.5", "0.99", "1")]
    return [f"{ratios.pairs:,}", f"{ratios.outside:.2%}", *levels]


def _recall(measured: ReportMeasurements) -> tuple[str, str, str]:
    subject = measured.subject
    words = (
        f"{measured.queries} of the vectors each look for their {measured.k} nearest among the "
        f"other {len(subject.vectors) - 1:,}, through {subject.projection.kind} maps. "
        f"Shown are the mean, least and most over {_seeds(measured)}. "
        "The projected vectors are not quantised, and recall is lower among more vectors."
    )
    head = ["dim", "no rescoring", f"{CANDIDATES} candidates, rescored"]
    rows = [
        [f"{dim:,}", _spread(alone), _spread(rescored)]
        for dim, alone, rescored in zip(
            measured.dims, measured.recall, measured.rescored_recall, strict=True
        )
    ]
    return "Recall against dim", words, _table(head, rows)


def _planes(measured: ReportMeasurements) -> tuple[str, str, str]:
    words = (
        "Random directions are chosen without sight of the data. Principal components are fitted "
        f"to it, and these two hold {measured.principal_share:.0%} of its variance."
    )
    return "Two dimensions", words, ""


def _errors(measured: ReportMeasurements) -> tuple[str, str, str]:
    errors = measured.errors
    assert errors is not None
    words = (
        f"Every tenth vector of each “{shown(measured.subject.labels.field or '', 80)}” is held "
        "out, and takes the label of its nearest neighbour. "
        f"Without a map, {errors.exact} of {errors.tests} are wrong. "
        f"With {measured.subject.projection.kind} maps, over {_seeds(measured)}:"
    )
    rows = [
        [f"{dim:,}", f"{wrong.mean():.1f}", f"{wrong.min():.0f}", f"{wrong.max():.0f}"]
        for dim, wrong in zip(measured.dims, errors.projected, strict=True)
    ]
    return (
        "Classification errors against dim",
        words,
        _table(["dim", "mean", "least", "most"], rows),
    )


def _seeds(measured: ReportMeasurements) -> str:
    count = measured.recall.shape[1]
    return f"{count} seeds" if count > 1 else "one seed"


def _spread(values: Doubles) -> str:
    return f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>{line("th", head)}{body}</table></div>'
