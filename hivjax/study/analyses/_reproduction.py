"""What the tables about R0 share."""

from hivjax.study.report.citations import NEXT_GENERATION
from hivjax.study.report.methods import R0_METHOD
from hivjax.study.report.section import Section


def r0_section(title: str, result: object) -> Section:
    return Section(title, result=result, methods=R0_METHOD, citations=[NEXT_GENERATION])
