"""[best_mix]: the mix of levers that averts most infections for a budget."""

from hivjax.interventions.mixes.best_mix import MIX, best_mix, stepping_in
from hivjax.study.analyses._mixes import MixTable, arguments, check_mix, mix_section, quantity, settings
from hivjax.study.analyses.compare_scenarios import check_comparison, describe, horizon_table
from hivjax.study.report.section import Section
from hivjax.study.schema import key
from hivjax.study.study import Study
from hivjax.study.wording import moment, percent


class Schema(MixTable):
    budget: float
    start: float | None = None


def check(study: Study, table: Schema) -> None:
    levers, comparison = check_mix(study, table), check_comparison(study, table, None)
    with key("start"):
        stepping_in(comparison, levers, table.start)


def run(study: Study, table: Schema) -> Section:
    mix = best_mix(study.model, **arguments(study, table))
    band = f"The band of infections averted holds {percent(table.confidence)} of the draws."
    section = mix_section("The best mix for a budget", study, table, mix, band)
    section.results |= dict(averted=mix.averted, interval=mix.interval)
    when = "" if table.start is None else f" from {moment(table.start, study.model.time_unit)}"
    answer = f"to set {settings(mix)}{when}, at a cost of {quantity(mix.cost, table.cost_unit)}"
    budget = quantity(table.budget, table.cost_unit)
    if mix.feasible:
        finding = f"The best use of a budget of {budget} is {answer}."
    else:
        finding = f"No mix within the bounds keeps to a budget of {budget}. The cheapest is {answer}."
    section.findings.append(f"{finding} That mix {describe(mix.comparison, MIX, study.model.time_unit)}")
    section.add_table("effects", horizon_table(mix.comparison), "The mix against the baseline.", shown=False)
    return section
