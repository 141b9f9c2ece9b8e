"""[cheapest_mix]: the least cost at which a mix of levers brings R0 under 1."""

from hivjax.interventions.mixes.cheapest_mix import cheapest_mix, r0_options
from hivjax.study.analyses._mixes import MixTable, arguments, check_mix, mix_section, quantity, settings
from hivjax.study.report.section import Section
from hivjax.study.schema import Probability
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import number, percent


class Schema(MixTable):
    probability: Probability = 0.95


def check(study: Study, table: Schema) -> None:
    check_mix(study, table)
    r0_options(study.model, study.arguments(table).get("times"), solver_options(table))


def run(study: Study, table: Schema) -> Section:
    mix = cheapest_mix(study.model, **arguments(study, table))
    band = f"R0's band holds {percent(table.confidence)} of the draws."
    section = mix_section("The cheapest mix that brings R0 under 1", study, table, mix, band)
    section.results |= dict(probability=mix.probability, interval=mix.interval, R0=mix.R0)
    uncertain = mix.attrs["n"] > 1
    goal = "R0 under 1" + (f" with a probability of {percent(table.probability)}" if uncertain else "")
    answer = f"to set {settings(mix)}, at a cost of {quantity(mix.cost, table.cost_unit)}"
    if mix.feasible:
        finding = f"The cheapest way to bring {goal} is {answer}."
    else:
        finding = f"The goal is unreachable: no mix within the bounds brings {goal}. The best is {answer}"
        finding += "." if uncertain else f", which gives R0 = {number(mix.R0)}."
    if uncertain:
        finding += (
            f" R0 is then under 1 in {percent(mix.probability)} of {mix.attrs['n_fresh']:,} fresh draws "
            f"({percent(table.confidence)} confidence interval {' to '.join(map(percent, mix.interval))})."
        )
    section.findings.append(finding)
    return section
