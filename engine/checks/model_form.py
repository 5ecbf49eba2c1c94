"""Terms that the models of both the weights and the outcome lack."""

from collections.abc import Iterator

from dr_engine.conventions.errors import listing
from dr_engine.conventions.remarks import ADVICE, SERIOUS, Remark
from dr_engine.model_form.verdict import MATTERS, FormEvidence


def wrong_form(form: FormEvidence) -> Iterator[Remark]:
    if form.move <= MATTERS:
        return
    them = "them" if form.terms[1:] else "it"
    remedy = f"Add {them} to every model." if form.adapted else f"Use --adapt, or add {them} to every model."
    if form.sure:
        size = f"{form.move:.0f}" if form.move >= 3 else f"{form.move:.1f}"
        consequence = (
            f"which would move the answer by about {size} standard errors. The methods can agree, and all be wrong."
        )
    else:
        consequence = f"which may matter: the outcome's models could not be fitted with {them}, to see how much."
    yield Remark(SERIOUS if form.sure else ADVICE, f"The models lack {listing(form.terms)}, {consequence} {remedy}")
