"""[elasticities]: the per cent change in each output for one per cent in each parameter."""

from hivjax.model.inputs import check_constraints
from hivjax.sensitivity.elasticities import elasticities, scalar_keys
from hivjax.study.analyses._sensitivity import report
from hivjax.study.report.section import Section, require_reportable
from hivjax.study.schema import Names, Outputs, key
from hivjax.study.study import Study


class Schema(Outputs):
    names: Names | None = None


def check(study: Study, table: Schema) -> None:
    runner = study.runner(table, _default_outputs(study, table))
    check_constraints(runner.inputs)
    with key("names"):
        count = len(scalar_keys(study.model, table.names))
    require_reportable(runner.numbers_per_run * count)


def run(study: Study, table: Schema) -> Section:
    result = elasticities(study.model, **dict(outputs=_default_outputs(study, table)) | study.arguments(table))
    caption = "The per cent change in {} for a 1% rise in each parameter, with the others at their set values."
    section = report(study, "Elasticities", result, caption)
    section.methods = "We computed elasticities, (∂q/∂p)(p/q), by automatic differentiation."
    return section


def _default_outputs(study: Study, table: Schema) -> list[str]:
    outputs = study.headline_outputs(table)
    return ["R0"] if "R0" in outputs else outputs
