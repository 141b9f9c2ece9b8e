"""What the tables about R0 share."""

from hivjax.study.citations import NEXT_GENERATION
from hivjax.study.methods import R0_METHOD
from hivjax.study.section import Section


def r0_section(title: str, result: object) -> Section:
    return Section(title, result=result, methods=R0_METHOD, citations=[NEXT_GENERATION])
