"""The report's methods paragraphs, and their references."""

import re
from collections.abc import Iterable, Mapping

from hivjax.errors import listing
from hivjax.model.state_vector import StateVector
from hivjax.study.report import citations
from hivjax.study.report.section import Section
from hivjax.study.schedules import describe_changes
from hivjax.study.schema import Sampled
from hivjax.study.study import Study
from hivjax.study.wording import exact
from hivjax.version import __version__

R0_METHOD = "R0 is the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002)."

_DERIVED = dict(
    R0=R0_METHOD,
    endemic="An endemic value is that of the stable equilibrium with most infection, found by Newton's method.",
)
_AUTHORS_AND_YEAR = re.compile(r"([^()]{1,80}) \((\d{4}[a-z]?)\)[.,] ")  # how a full reference begins
_CITED_WORD = re.compile(r"\b(\w+) \([^\W\d][^()]* \d{4}[a-z]?\)")
_LONG_PARAGRAPH = 500  # characters
_SOLVERS = dict(
    explicit=("an explicit Runge–Kutta pair of order 5(4) (Tsitouras 2011)", citations.TSITOURAS),
    rosenbrock=("the Rosenbrock method Rodas5P (Steinebach 2023)", citations.RODAS),
    esdirk=("a diagonally implicit Runge–Kutta pair of order 5(4) (Kennedy and Carpenter 2003)", citations.ESDIRK),
)


def paragraphs(study: Study, sections: Mapping[str, Section]) -> list[str]:
    """The model and its solution, then the analyses."""
    sentences = [*_model(study), *_integration(sections), *(_DERIVED[name] for name in _derived(study, sections))]
    sentences += [*_times_of_r0(study), *_uncertainty(study)]
    texts, said = [" ".join(sentences), ""], set(sentences)
    for section in sections.values():
        if len(texts[-1]) > _LONG_PARAGRAPH:
            texts.append("")
        fresh = [text for text in re.split(r"(?<=\.) (?=[A-Z])", section.methods) if text not in said]
        said.update(fresh)
        texts[-1] = " ".join([texts[-1], *fresh]).strip()
    return _cited_once(filter(None, texts))


def references(study: Study, sections: Mapping[str, Section]) -> list[str]:
    cited = [text for section in sections.values() for text in section.citations]
    cited += [_SOLVERS[name][1] for name in _solvers(sections)]
    if "R0" in _derived(study, sections):
        cited.append(citations.NEXT_GENERATION)
    if any(getattr(table, "period", None) for _, table in study.tables.values()):
        cited.append(citations.PERIODIC_R0)
    if _AUTHORS_AND_YEAR.match(study.model.source):
        cited.append(study.model.source.rstrip(".") + ".")
    # Two analyses may punctuate one work differently, but they agree up to the start of its title.
    unique = {"".join(filter(str.isalnum, text.casefold()))[:60]: text for text in cited}
    return sorted(unique.values(), key=str.casefold)


def _model(study: Study) -> list[str]:
    model = study.model
    cited = _AUTHORS_AND_YEAR.match(model.source)
    source = f" ({cited[1]} {cited[2]})" if cited else f" ({model.source.rstrip('.')})" * bool(model.source)
    count = StateVector.of(model).size
    size = f"a system of {count:,} ordinary differential equations" if count > 1 else "one differential equation"
    sentences = [f"We analysed the model “{model.name}”{source}, {size}, with hivjax {__version__}."]
    if options := [f"{name} = {value}" for name, value in study.options.items()]:
        sentences.append(f"It was built with {listing(options)}.")
    if study.schedule:
        sentences.append(f"By a schedule, {describe_changes(study.schedule)}.")
    return sentences


def _integration(sections: Mapping[str, Section]) -> list[str]:
    if not (methods := " or ".join(_SOLVERS[name][0] for name in _solvers(sections))):
        return []
    engines = [section.engine for section in sections.values() if section.engine.get("solver", "none") != "none"]
    tolerances = dict.fromkeys(f"{exact(item['rtol'])} and {exact(item['atol'])}" for item in engines if "rtol" in item)
    accuracy = f", at relative and absolute tolerances of {' or '.join(tolerances)}" if tolerances else ""
    return [f"The equations were integrated with adaptive steps by {methods}{accuracy}."]


def _times_of_r0(study: Study) -> list[str]:
    sentences = []
    for name, (_, table) in study.tables.items():
        at, period = (getattr(table, key, None) for key in ("at", "period"))
        if period is not None:
            held = "" if at is None else f", with schedules held at time {exact(at)}"
            sentences.append(f"In [{name}], R0 is that for a period of {exact(period)} (Wang and Zhao 2008){held}.")
        elif at is not None:
            sentences.append(f"In [{name}], R0 and equilibria are those of the rates at time {exact(at)}.")
    return sentences


def _uncertainty(study: Study) -> list[str]:
    if (space := study.space) is None or not any(isinstance(table, Sampled) for _, table in study.tables.values()):
        return []
    count = len(space.names)
    inputs = f"{count} inputs were given the distributions" if count > 1 else "one input was given the distribution"
    sentences = [f"To express uncertainty, {inputs} listed under Inputs."]
    if space.correlations:
        sentences.append("Rank correlations between them were imposed by a Gaussian copula.")
    if space.constraints or study.model.constraints:
        sentences.append("Any draw that broke a constraint was drawn again.")
    return sentences


def _cited_once(texts: Iterable[str]) -> list[str]:
    """A method keeps its citation only where it is first named."""
    seen: set[str] = set()

    def shorten(found: re.Match[str]) -> str:
        text = found[1] if found[0] in seen else found[0]
        seen.add(found[0])
        return text

    return [_CITED_WORD.sub(shorten, text) for text in texts]


def _derived(study: Study, sections: Mapping[str, Section]) -> list[str]:
    """The kinds of output in use that come from no run of the equations."""
    names = [name for _, table in study.tables.values() for name in getattr(table, "outputs", None) or ()]
    names += [str(name) for section in sections.values() for name in getattr(section.result, "data_vars", ())]
    used = {name.partition(".")[0] for name in names}
    return [name for name in _DERIVED if name in used]


def _solvers(sections: Mapping[str, Section]) -> list[str]:
    used = {name for section in sections.values() for name in section.engine.get("solver", "").split("+")}
    return [name for name in _SOLVERS if name in used]
